// The command's requests that have not ended yet.

import { LinkedSet } from "../../../core/linked_set.ts";
import type { LogEntry } from "../../../core/pipeline/log_entry.ts";
import type { Request } from "../../../core/pipeline/request.ts";
import type { Supervisor } from "../../../core/pipeline/supervision.ts";
import { ProgramNames } from "./program_names.ts";

export class Requests implements Supervisor {
  readonly programs: ProgramNames = new ProgramNames();
  readonly requests: LinkedSet<LogEntry> = new LinkedSet();

  onRequest(entry: LogEntry): Promise<void> | undefined {
    return this.programs.fillIn(entry);
  }

  isSending(): boolean {
    return [...this.requests].some((entry) =>
      entry.origin ? entry.origin.channel.isWriting || entry.incoming.channel!.isSleeping : waitsWithBytes(entry)
    );
  }

  hasUndelivered(): boolean {
    return [...this.requests].some((entry) => entry.origin ? !entry.origin.channel.hasEnded : waitsWithBytes(entry));
  }
}

/** A tunnel whose client sent nothing is not worth a wait for its dial. */
function waitsWithBytes({ incoming }: LogEntry): boolean {
  const { message, channel } = incoming as Request;
  return message !== undefined || channel.hasUnread;
}
