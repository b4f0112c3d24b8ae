import { messageOf } from "../base/errors.js";
import type { Access } from "../protocol/storage.js";
import { type CheckpointHost, JobCheckpoints } from "./checkpoints/job.js";
import { collectExports } from "./exports.js";
import { type Journal, updateJournal } from "./journal.js";
import type { Services } from "./services.js";

const maxNotices = 20;

/** A job's dealings with stores: its restore, its mounts' health, and getting all that it wrote stored at the end. */
export class Settlement {
  readonly checkpoints: JobCheckpoints | undefined;
  private settling: Promise<void> | undefined;

  /** `onChange` is called when the journal has changed. */
  constructor(
    private readonly services: Services,
    private readonly journal: Journal,
    private readonly host: Omit<CheckpointHost, "notice">,
    private readonly onChange: () => void,
  ) {
    const { checkpoint } = journal.assignment;
    this.checkpoints = checkpoint && new JobCheckpoints(services, { ...host, notice: this.notice }, checkpoint);
  }

  readonly notice = (text: string): void => {
    const { notices = [] } = this.journal;
    if (!notices.includes(text) && notices.length < maxNotices) this.record({ notices: [...notices, text] });
  };

  get isRestored(): boolean {
    return this.checkpoints?.isRestored ?? true;
  }

  get isSettled(): boolean {
    return (
      this.journal.settled === true ||
      (!this.checkpoints && !this.journal.mounts?.length && !this.journal.assignment.exports)
    );
  }

  begin(access: Record<string, Access> = {}): void {
    this.checkpoints?.begin(access, this.isSettled).then(this.onChange, (error) => {
      if (!this.journal.stop) this.fault(`its checkpoint could not be restored. ${messageOf(error)}`);
    });
  }

  checkMounts(): void {
    const { mounts = [], admittedAt } = this.journal;
    const death = this.services.mounts.deathAmong(mounts, admittedAt);
    // Dated first, since the script's own failure is most likely its consequence.
    if (death) this.fault(death, admittedAt);
  }

  /** Once the job's processes have ended. */
  settle(succeeded: boolean): Promise<void> {
    const run = async (): Promise<void> => {
      const { mounts = [], admittedAt } = this.journal;
      for (const reason of await this.services.mounts.flush(mounts, admittedAt)) this.fault(reason);
      this.checkMounts();
      const { exports } = this.journal.assignment;
      if (succeeded && exports) {
        await collectExports(this.services, exports, this.host.dir).catch((error) =>
          this.fault(`what it hands on to later tasks could not be copied: ${messageOf(error)}`),
        );
      }
      const isComplete = await this.checkpoints?.finish(succeeded);
      if (isComplete === false) this.journal.uncommitted = true;
    };
    this.settling ??= this.isSettled
      ? Promise.resolve()
      : run()
          .catch((error) => this.fault(`its last checkpoint was not committed. ${messageOf(error)}`))
          .then(() => this.record({ settled: true }));
    return this.settling;
  }

  private fault(reason: string, at = Date.now()): void {
    const { faults = [] } = this.journal;
    if (!faults.some((fault) => fault.reason === reason)) this.record({ faults: [...faults, { at, reason }] });
  }

  private record(change: Partial<Journal>): void {
    updateJournal(this.host.dir, Object.assign(this.journal, change));
    setImmediate(this.onChange);
  }
}
