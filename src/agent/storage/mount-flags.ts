import type { MountOrder } from "../../protocol/storage.js";

/** How long a folder's listing is believed. rclone can look for a file only by listing its folder. */
function listingLife({ mode, readOnly, shared }: MountOrder): string {
  if (mode === "MOUNT_CACHED" || readOnly) return "10s";
  return shared ? "0s" : "1s";
}

export function mountFlags(order: MountOrder): string[] {
  const life = listingLife(order);
  const flags: Record<string, string | number> = {
    "dir-cache-time": life,
    "attr-timeout": life === "0s" ? life : "1s",
    "poll-interval": 0,
    "low-level-retries": 10,
    // Stores keep no modes, and scripts in them should run.
    "file-perms": "0777",
    // Only "minimal" has a file in the store by the time that close() returns.
    ...(order.mode === "MOUNT"
      ? { "vfs-cache-mode": "minimal", "vfs-write-back": "1ms", "vfs-handle-caching": 0, "vfs-cache-max-age": "1m" }
      : {
          "vfs-cache-mode": "full",
          "vfs-write-back": "1s",
          "vfs-cache-max-size": "10G",
          "vfs-fast-fingerprint": "true",
        }),
    // The server may be away for long, and an upload that was spooled can be sent again.
    ...(!order.access.remote && { timeout: 0, disable: "PutStream", "low-level-retries": 1000 }),
    ...order.tuning,
    "read-only": String(order.readOnly),
    "allow-non-empty": "true",
  };
  // rclone never tries again an upload that it was told to start at once.
  if (/^0\D*$/.test(String(flags["vfs-write-back"]))) flags["vfs-write-back"] = "1ms";
  return Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
}
