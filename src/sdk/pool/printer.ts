import { StringDecoder } from "node:string_decoder";

export interface PoolOutput {
  node: number;
  stream: "stdout" | "stderr";
  text: string;
}

const slotsPerNode = 4096;

/** Shows workers' output as this program's own. With several nodes, each line says which it is from. */
export class Printer {
  namesNodes = false;
  private readonly decoders = new Map<number, StringDecoder>();
  /** For each descriptor, the source whose line is unfinished, and its last character. */
  private readonly open = new Map<number, { source: number; last: string }>();

  constructor(private readonly onOutput: ((output: PoolOutput) => void) | undefined) {}

  show(source: number, descriptor: number, bytes: Buffer): void {
    const decoder = this.decoders.get(2 * source + descriptor) ?? new StringDecoder();
    this.decoders.set(2 * source + descriptor, decoder);
    const output: PoolOutput = {
      node: Math.floor(source / slotsPerNode),
      stream: descriptor === 1 ? "stdout" : "stderr",
      text: decoder.write(bytes),
    };
    if (output.text === "") return;
    if (this.onOutput) this.onOutput(output);
    else process[output.stream].write(this.label(source, descriptor, output));
  }

  private label(source: number, descriptor: number, { node, text }: PoolOutput): string {
    const prefix = this.namesNodes ? `[node ${node}] ` : "";
    const open = this.open.get(descriptor) ?? { source, last: "\n" };
    // A progress bar gives way to the next, rather than taking a line for each frame.
    const cut = open.source !== source && open.last !== "\r" && text[0] !== "\r" ? "\n" : "";
    const startsLine = open.source !== source || /[\r\n]/.test(open.last);
    if (text.endsWith("\n")) this.open.delete(descriptor);
    else this.open.set(descriptor, { source, last: text.slice(-1) });
    return (
      cut + (startsLine && text[0] !== "\r" ? prefix : "") + text.replace(/\n(?!$)|\r(?!\n|$)/g, (end) => end + prefix)
    );
  }
}
