import { type ErrorCode, SkyliftError } from "../base/errors.js";

/** rclone has one exit code for nearly everything, so the stores' own error names are translated here, once. */
const kinds: [RegExp, ErrorCode, string][] = [
  [/no space left on device|disk quota exceeded/i, "disk_full", "the disk is full"],
  [/ExpiredToken|token.*expired|expired.*token|invalid_grant/i, "denied", "the credentials have expired"],
  [
    /failed to (refresh cached|retrieve) credentials|could not find default credentials|DefaultAzureCredential/i,
    "denied",
    "there are no credentials",
  ],
  [
    /InvalidAccessKeyId|InvalidClientTokenId|SignatureDoesNotMatch|InvalidToken|AuthenticationFailed|\b401\b/,
    "denied",
    "the credentials were not accepted",
  ],
  [/BucketAlreadyExists|bucket name is not available/i, "conflict", "someone else has a bucket of that name"],
  [
    /AccessDenied|Forbidden|AuthorizationFailure|AuthorizationPermissionMismatch|(StatusCode:|Error|RESPONSE) 403/,
    "denied",
    "access was denied",
  ],
  [
    /NoSuchBucket|ContainerNotFound|directory not found|(StatusCode:|Error|RESPONSE) 404/,
    "not_found",
    "there is no such bucket or object",
  ],
  [
    /connection refused|SlowDown|(StatusCode:|Error|RESPONSE) 50[0234]|unexpected EOF|no such host|i\/o timeout|network is unreachable|connection reset|certificate/i,
    "unreachable",
    "the store cannot be reached",
  ],
];

const fixes: Partial<Record<ErrorCode, string>> = {
  conflict: "Choose another name.",
  disk_full: "Free some space.",
  not_found: "Check the name.",
  unreachable: "Check your network, and the endpoint if you have set one.",
};

/** `complaints` are rclone's, and `advice` says how to supply credentials. */
export function translateFailure(action: string, complaints: string[], advice: string): SkyliftError {
  // A signed URL is a credential.
  const said = complaints.map((text) => text.replace(/\?\S*sig=\S*/gi, "?...").replace(/\s+/g, " "));
  for (const [pattern, code, cause] of kinds) {
    if (said.some((text) => pattern.test(text))) {
      return new SkyliftError(code, `Cannot ${action}: ${cause}. ${fixes[code] ?? advice}`);
    }
  }
  return new SkyliftError("invalid", `Cannot ${action}. rclone says: ${(said[0] ?? "it was stopped").slice(0, 500)}`);
}
