/** Accelerators of one kind on each node. */
export interface Accelerator {
  /** As written: a model such as `A100`, or a memory size such as `80GB+` or `nvidia:16GB`. */
  name: string;
  count: number;
}

export interface MemoryRequest {
  maker?: string;
  gigabytes: number;
  orMore: boolean;
}

export function parseMemoryRequest(name: string): MemoryRequest | undefined {
  const match = /^(?:([a-z]+):)?(\d+(?:\.\d+)?)([mgt])b(\+)?$/i.exec(name);
  if (!match) return undefined;
  const gigabytes = Number(match[2]) * 1024 ** ("mgt".indexOf((match[3] ?? "g").toLowerCase()) - 1);
  return { maker: match[1], gigabytes, orMore: match[4] !== undefined };
}

/** Reads `L4`, `L4:4`, `L4:0.5`, `24GB+:2` or `nvidia:16GB+:1`. */
export function parseAccelerator(text: string): Accelerator | undefined {
  const [, name = "", count = "1"] = /^(.*?)(?: *: *(\d*\.?\d+))?$/.exec(text.trim()) ?? [];
  const wellFormed = /^[\w][\w .+-]*$/.test(name) || parseMemoryRequest(name) !== undefined;
  // A small number is a count that lacks its model. A large one, such as 4090, is a model.
  return wellFormed && !/^\d{1,2}(\.\d+)?$/.test(name) && Number(count) > 0
    ? { name, count: Number(count) }
    : undefined;
}

export function formatAccelerator({ name, count }: Accelerator): string {
  return `${name}:${count}`;
}
