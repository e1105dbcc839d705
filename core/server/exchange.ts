import { fullReason, type ProxyError } from "../errors.ts";
import type { ProxyRecord } from "../options/types.ts";

/** What is known of one request so far. The steps fill it in, and it ends as a record. */
export class Exchange {
  readonly id: string;
  readonly startedAt: number = performance.now();
  user?: string;
  method?: string;
  host?: string;
  port?: number;
  address?: string;
  upstream?: string;
  /** Set when the final reply begins: from then on, a failure can only end the connection. */
  status?: number;
  rule?: string;
  wouldDeny?: true;
  tag?: string;
  bytesUp = 0;
  bytesDown = 0;
  connectMs?: number;

  constructor(id: string) {
    this.id = id;
  }

  toRecord(client: string, error?: ProxyError): ProxyRecord {
    const elapsed = performance.now() - this.startedAt;
    const record = { time: new Date(Date.now() - elapsed).toISOString(), id: this.id, client } as ProxyRecord;
    if (this.user !== undefined) record.user = this.user;
    if (this.method !== undefined) record.method = this.method;
    if (this.host !== undefined) record.host = this.host;
    if (this.port !== undefined) record.port = this.port;
    if (this.address !== undefined) record.address = this.address;
    if (this.upstream !== undefined) record.upstream = this.upstream;
    if (this.status !== undefined) record.status = this.status;
    if (error) record.error = error.code;
    if (error) record.reason = fullReason(error);
    if (this.rule !== undefined) record.rule = this.rule;
    if (this.wouldDeny) record.wouldDeny = true;
    if (this.tag !== undefined) record.tag = this.tag;
    record.bytesUp = this.bytesUp;
    record.bytesDown = this.bytesDown;
    if (this.connectMs !== undefined) record.connectMs = Math.round(this.connectMs);
    record.durationMs = Math.round(elapsed);
    return record;
  }
}
