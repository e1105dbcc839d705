// SRV and TXT lookups. A query can carry data out, so one leaves only for a name that the rules allow.

import { readFileSync } from "node:fs";
import { query } from "../../../adapters/dns/query.ts";
import { asProxyError, type ProxyError } from "../../../core/errors.ts";
import { profileOf } from "../../../core/options/config.ts";
import { LogEntry } from "../../../core/pipeline/log_entry.ts";
import type { ProxyState } from "../../../core/pipeline/proxy_state.ts";
import { parseAddress } from "../../../core/policy/address.ts";
import { judgeName } from "../../../core/policy/policy.ts";
import { authority } from "../../../core/policy/target.ts";
import { KeptOrigin } from "../../../core/outbound/origin.ts";
import type { Answers, Zone } from "./dns_server.ts";

const DNS_PORT = 53;
const TIMEOUT_MS = 10_000;

/** A lookup that leaves gets a record, so that `learn` keeps its name. Many programs try one and do without. */
export function serviceLookup(
  state: ProxyState,
  { user, onRefused }: { user?: string; onRefused(name: string): void },
): Zone["lookUp"] {
  return async (question): Promise<Answers> => {
    // `_service._tcp.NAME` is a question about NAME.
    const host = question.name.replace(/^(?:_[^.]*\.){0,2}/, "");
    const { rule, refusal, wouldDeny } = judgeName(profileOf(state.config, user).policy, host);
    if (refusal) {
      onRefused(host);
      return "REFUSED";
    }
    const entry = new LogEntry(state.nextId(), {
      client: { address: "127.0.0.1", kept: new KeptOrigin() },
      startedAt: performance.now(),
      protocol: "captured",
      method: question.type,
      target: { host, port: DNS_PORT },
      refuse: () => Promise.resolve(false),
    });
    Object.assign(entry, { user, found: { rule, wouldDeny } });
    let failure: ProxyError | undefined;
    try {
      const { dns } = state.config.settings;
      return await query(question, dns?.length ? dns : systemServers(), AbortSignal.timeout(TIMEOUT_MS));
    } catch (error) {
      failure = asProxyError(error);
      return "SERVFAIL";
    } finally {
      state.record(entry, failure);
    }
  };
}

function systemServers(): string[] {
  const listed = [...readFileSync("/etc/resolv.conf", "utf8").matchAll(/^nameserver[ \t]+(\S+)/gm)];
  const hosts = listed.flatMap(([, text]) => parseAddress(text)?.text ?? []);
  return (hosts.length > 0 ? hosts : ["127.0.0.1"]).map((host) => authority({ host, port: DNS_PORT }));
}
