import { type Findings, fullReason, type ProxyError } from "../errors.ts";
import type { Place } from "../linked_set.ts";
import type { ProxyRecord } from "../options/types.ts";
import type { Origin } from "../outbound/origin.ts";
import type { Incoming } from "./request.ts";

const failures = new WeakMap<ProxyRecord, ProxyError>();

/** For an edge that words a record's reason in its own terms. */
export function failureBehind(record: ProxyRecord): ProxyError | undefined {
  return failures.get(record);
}

/** What is known of one request so far. It ends as a record. */
export class LogEntry {
  readonly id: string;
  readonly incoming: Incoming;
  user?: string;
  program?: string;
  found: Findings = {};
  origin?: Origin;
  /** Among the open requests. */
  place?: Place<LogEntry>;
  status?: number;
  bytesUp = 0;
  bytesDown = 0;

  constructor(id: string, incoming: Incoming) {
    this.id = id;
    this.incoming = incoming;
  }

  toRecord(error?: ProxyError): ProxyRecord {
    const { client, startedAt, protocol, method, target } = this.incoming;
    const { rule, wouldDeny, tag, upstream = this.origin?.upstream?.label } = this.found;
    const elapsed = performance.now() - startedAt;
    const time = new Date(Date.now() - elapsed).toISOString();
    const record = { time, id: this.id, client: client.address } as ProxyRecord;
    if (this.user !== undefined) record.user = this.user;
    if (this.program !== undefined) record.program = this.program;
    if (protocol) record.protocol = protocol;
    if (method) record.method = method;
    if (target) record.host = target.host;
    if (target) record.port = target.port;
    if (this.origin?.address) record.address = this.origin.address;
    if (upstream) record.upstream = upstream;
    if (this.status) record.status = this.status;
    if (error) record.error = error.code;
    if (error) record.reason = fullReason(error);
    if (error) failures.set(record, error);
    if (rule) record.rule = rule;
    if (wouldDeny) record.wouldDeny = true;
    if (tag !== undefined) record.tag = tag;
    record.bytesUp = this.bytesUp;
    record.bytesDown = this.bytesDown;
    if (this.origin) record.connectMs = Math.round(this.origin.connectMs);
    record.durationMs = Math.round(elapsed);
    return record;
  }
}
