import { createReadStream } from "node:fs";
import process from "node:process";
import { isatty } from "node:tty";
import { fileError } from "../../adapters/files.ts";
import { usageError } from "../../core/errors.ts";
import { parseAddress } from "../../core/policy/address.ts";
import { specialKind } from "../../core/policy/guard.ts";
import { authority, isLoopbackHost, parseTarget, type Target } from "../../core/policy/target.ts";
import { counted, encodingOf, printable, shorten } from "../../core/text.ts";
import type { ProxyRecord } from "../../mod.ts";
import { print, say } from "../output/streams.ts";
import { outcomeOf, programsOf, type Row, Tally } from "../output/tally.ts";
import type { Args } from "../settings/args.ts";

const MAX_DESTINATIONS = 1_000_000;
const MAX_LINE_LENGTH = 2 ** 20;
const MAX_RECORD_LENGTH = 2 ** 14;
const MAX_PRIVATE = 100;

interface Notes {
  /** Ports of the host's loopback that a rule let the command reach. */
  namedLoopback: Set<string>;
  /** A rule for a name does not lift the guard for these. */
  privateAddresses: Set<string>;
}

export async function learnCommand({ words, afterDashes }: Args): Promise<number> {
  const paths = [...words, ...afterDashes];
  if (paths.length === 0 && isatty(0)) throw usageError("usage: underpass learn LOG...");
  const tally = new Tally(MAX_DESTINATIONS);
  const notes: Notes = { namedLoopback: new Set(), privateAddresses: new Set() };
  let records = 0;
  let skipped = 0;
  for (const path of paths.length > 0 ? paths : ["-"]) {
    await eachLine(path, (line) => {
      if (!line.trim()) return;
      const found = recordsIn(line).filter((record) => learnFrom(record, tally, notes)).length;
      records += found;
      if (found === 0) skipped++;
    });
  }
  say(`read ${counted(records, "record")}; skipped ${counted(skipped, "line")} without one`);
  if (records === 0 && skipped > 0) throw usageError("no records to learn from; --log-file and --log json write them");
  if (tally.overflow > 0) throw usageError(`the logs name more than ${MAX_DESTINATIONS} destinations; split them`);

  const all = tally.sorted();
  // A test suite's own servers are at other ports each time.
  const rows = all.filter((row) =>
    !isLoopbackHost(parseTarget(authority(row))) || notes.namedLoopback.has(authority(row))
  );
  const lifted = [...notes.privateAddresses].sort().map((address) => `--allow-private ${address}`).join(" ");
  const refused = rows.filter(({ outcome }) => outcome === "denied").map((row) => `# ${describe(row)}`);
  await print([
    "# Destinations seen by Underpass, with how often. Read it before you enforce it with --allow-file." +
    (lifted && ` Some names led to private addresses, so keep: ${lifted}`),
    ...rows.filter(({ outcome }) => outcome === "allowed").map(describe),
    ...rows.length < all.length ? ["", "# Loopback ports are left out. To allow them all, add --allow-loopback."] : [],
    ...refused.length > 0 ? ["", "# Refused:", ...refused] : [],
  ].join("\n"));
  return 0;
}

/** A record may stand behind a progress dot, a timestamp or a container's prefix, or inside Docker's own JSON. */
function recordsIn(line: string): Partial<ProxyRecord>[] {
  const whole = parsed(line);
  if (whole) return typeof whole.log === "string" ? recordsIn(whole.log) : [whole];
  return line.split(/(?=\{"time":")/).flatMap((part) =>
    parsed(/^\{(?:[^{}"]|"(?:[^"\\]|\\.)*")*\}/.exec(part.slice(0, MAX_RECORD_LENGTH))?.[0] ?? "") ?? []
  );
}

function parsed(text: string): Partial<ProxyRecord> & { log?: unknown } | undefined {
  try {
    return /^\s*\{/.test(text) ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}

/** Gives false if it is no record. A log is not trusted: only a well-formed target reaches the allow file. */
function learnFrom(record: Partial<ProxyRecord>, tally: Tally, notes: Notes): boolean {
  try {
    const { time, id, host, port, rule, reason, program } = record;
    if (typeof time !== "string" || id === undefined) return false;
    // Without a rule, the request ended before it was judged: a login challenge, say.
    if (host === undefined || port === undefined || rule === undefined) return typeof record.client === "string";
    const target = parseTarget(authority({ host, port }));
    // A stored record has an upstream's status only in its reason.
    const upstreamStatus = Number(/^the upstream proxy refused with (\d+)/.exec(String(reason))?.[1]);
    const isRefused = outcomeOf(record, upstreamStatus) === "denied";
    // Advice about --allow was for the run that made the log. Here the line itself is the remedy.
    const why = isRefused
      ? String(reason ?? rule).replace(/(?<=to allow it, )add (?:--allow |[\d"]).*/, "remove the first #")
      : undefined;
    const by = typeof program === "string" ? program : undefined;
    tally.add({ host: target.host, port: target.port, reason: why, program: by }, isRefused ? "denied" : "allowed");
    if (!isRefused) note(record, target, notes);
    return true;
  } catch {
    return false;
  }
}

function note({ protocol, rule, address }: Partial<ProxyRecord>, target: Target, notes: Notes): void {
  if (isLoopbackHost(target)) {
    const isNamed = protocol === "captured" || `${rule} `.startsWith(`allow ${authority(target)} `);
    if (isNamed) notes.namedLoopback.add(authority(target));
    return;
  }
  const reached = target.address ? undefined : parseAddress(String(address));
  if (reached && specialKind(reached) && notes.privateAddresses.size < MAX_PRIVATE) {
    notes.privateAddresses.add(reached.text);
  }
}

function describe(row: Row): string {
  const seen = row.programs ? `${row.count} by ${programsOf(row)}` : row.count;
  return `${authority(row).padEnd(40)} # ${seen}${row.reason ? `; ${printable(shorten(row.reason, 200))}` : ""}`;
}

/** Of an overlong line, only the beginning is kept. */
async function eachLine(path: string, onLine: (line: string) => void): Promise<void> {
  let decoder: TextDecoder | undefined;
  let partial = "";
  try {
    for await (const chunk of path === "-" ? process.stdin : createReadStream(path)) {
      decoder ??= new TextDecoder(encodingOf(chunk));
      const lines = decoder.decode(chunk, { stream: true }).split(/[\r\n]/);
      lines[0] = partial.length < MAX_LINE_LENGTH ? partial + lines[0] : partial;
      partial = lines.pop()!;
      lines.forEach(onLine);
    }
  } catch (error) {
    throw fileError("read", path, error);
  }
  onLine(partial);
}
