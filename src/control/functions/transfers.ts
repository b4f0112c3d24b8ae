import { dataBytes, frame, header, packNumber, windowBytes } from "../../protocol/frames.js";
import type { Line } from "../../protocol/line.js";
import type { Call } from "./call.js";
import type { Client } from "./client.js";

interface Transfer {
  id: number;
  call: Call;
  line: Line;
  asked: number;
  passed: number;
}

/** Pulls long arguments from the client only as fast as their worker takes them, so the server never holds them whole. */
export class Transfers {
  private readonly byId = new Map<number, Transfer>();
  private readonly byCall = new Map<Call, Transfer>();
  private lastId = 0;

  constructor(private readonly client: Client) {}

  start(call: Call, line: Line): void {
    const transfer = { id: ++this.lastId, call, line, asked: 0, passed: 0 };
    this.byId.set(transfer.id, transfer);
    this.byCall.set(call, transfer);
    this.pull(call);
  }

  pull(call: Call): void {
    const transfer = this.byCall.get(call);
    if (!transfer) return;
    const { id, line, asked, passed } = transfer;
    const left = call.size - asked;
    const count = Math.min(left, windowBytes - line.backlog - (asked - passed));
    if (count <= 0 || count < Math.min(left, dataBytes)) return;
    transfer.asked += count;
    this.client.send(packNumber(frame.pull, id, call.id, count));
  }

  pass(id: number, piece: Buffer): void {
    const transfer = this.byId.get(id);
    if (!transfer) return;
    transfer.passed += piece.length;
    if (transfer.passed > transfer.asked) throw new Error("More arguments came than were asked for.");
    transfer.line.send(header(frame.data, transfer.call.id, 0, piece.length));
    transfer.line.send(piece);
  }

  stop(call: Call): void {
    const transfer = this.byCall.get(call);
    if (!transfer) return;
    this.byCall.delete(call);
    this.byId.delete(transfer.id);
    if (transfer.passed < call.size) this.client.send(packNumber(frame.pull, transfer.id, call.id));
  }
}
