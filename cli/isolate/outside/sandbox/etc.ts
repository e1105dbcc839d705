// The few files of the system that the command gets a version of its own of.

import { spawnSync } from "node:child_process";
import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { homedir, hostname } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import process from "node:process";
import { attempt } from "../../../system/attempt.ts";
import { findSystemProgram } from "./system.ts";

/** Without `search`, the resolver would add the host name's domain to a short name. The one outside adds its own. */
const RESOLVER = "nameserver 127.0.0.1\nsearch .\noptions ndots:0\n";
/** A block list can have thousands. */
const MAX_OWN_NAMES = 100;
const MAX_SSH_FILES = 256;

/** Each path, and what it holds inside. */
export function replacedFiles(): Map<string, string | Uint8Array> {
  const files = new Map<string, string | Uint8Array>();
  for (const [name, text] of [["/etc/resolv.conf", RESOLVER], ["/etc/hosts", innerHosts()]]) {
    const path = mountPointOf(name);
    // In a run inside a run it is right already, and cannot be mounted on. One in /run is gone by then.
    if (path && (path.startsWith("/run/") || read(path) !== text)) files.set(path, text);
  }
  for (const [database, id] of [["passwd", process.getuid!()], ["group", process.getgid!()]] as const) {
    const [path, text] = [mountPointOf(`/etc/${database}`), withOwnEntry(database, id)];
    if (path && text) files.set(path, text);
  }
  // Inside, root's files seem to be nobody's, and ssh refuses a config that is not root's or the user's.
  for (const path of process.getuid!() === 0 ? [] : sshConfigs()) {
    const { uid, mode } = statSync(path);
    if (uid === 0 && (mode & 0o022) === 0 && !path.startsWith("/run/")) files.set(path, readFileSync(path));
  }
  return files;
}

/** A user from a directory service is known only through a socket of the host. Gives nothing if the file will do. */
function withOwnEntry(database: "passwd" | "group", id: number): string | undefined {
  const text = read(`/etc/${database}`);
  if (text === undefined || text.split("\n").some((line) => line.split(":")[2] === String(id))) return undefined;
  const getent = findSystemProgram("getent");
  const found = getent && spawnSync(getent, [database, String(id)], { encoding: "utf8", timeout: 10_000 }).stdout;
  return found ? `${text.trimEnd()}\n${found}` : undefined;
}

/** Only loopback and this machine's own names stay. Every other name is a question for the outside. */
export function innerHosts(): string {
  const own = hostname().toLowerCase();
  const entries = (read("/etc/hosts") ?? "").split("\n").map((line) => line.split("#")[0].trim().split(/\s+/));
  const kept = entries.flatMap(([address, ...names]) => {
    if (/^127\.|^::1$/.test(address)) return [[address, ...names]];
    return names.some((name) => name.toLowerCase() === own) ? [["127.0.1.1", ...names]] : [];
  });
  for (const [address, name] of [["127.0.0.1", "localhost"], ["127.0.1.1", own]]) {
    if (!kept.some((entry) => entry.some((word) => word.toLowerCase() === name))) kept.push([address, name]);
  }
  return kept.map((entry) => `${entry.join(" ")}\n`).join("");
}

/** The first names of a hosts file, each with its first address. */
export function namesIn(hosts: string): Map<string, string> {
  const found = new Map<string, string>();
  for (const [address, ...names] of hosts.toLowerCase().split("\n").map((line) => line.split(" "))) {
    for (const name of names) {
      if (found.size < MAX_OWN_NAMES && !found.has(name) && /^[\w.-]+$/.test(name)) found.set(name, address);
    }
  }
  return found;
}

/** The readable configs of ssh, with all that they include. */
function sshConfigs(): Set<string> {
  const found = new Set<string>();
  function add(path: string, folder: string): void {
    const [real, text] = [attempt(() => realpathSync(path)), read(path)];
    if (!real || text === undefined || found.has(real) || found.size === MAX_SSH_FILES) return;
    found.add(real);
    for (const [, list] of text.matchAll(/^[ \t]*Include[ \t=]+(.*)/gim)) {
      for (const [, quoted, bare] of list.matchAll(/"([^"]+)"|(\S+)/g)) {
        const pattern = resolve(folder, (quoted ?? bare).replace(/^~(?=\/)/, homedir()));
        for (const included of matching(pattern)) add(included, folder);
      }
    }
  }
  add("/etc/ssh/ssh_config", "/etc/ssh");
  add(`${homedir()}/.ssh/config`, `${homedir()}/.ssh`);
  return found;
}

function matching(pattern: string): string[] {
  if (!/[*?]/.test(pattern)) return [pattern];
  const source = basename(pattern).replace(/[^\w*?]/g, "\\$&").replaceAll("?", ".").replaceAll("*", ".*");
  return matching(dirname(pattern)).flatMap((folder) =>
    (attempt(() => readdirSync(folder)) ?? []).filter((name) => new RegExp(`^${source}$`).test(name))
      .map((name) => `${folder}/${name}`)
  );
}

function read(path: string): string | undefined {
  return attempt(() => existsSync(path) && statSync(path).isFile() ? readFileSync(path, "utf8") : undefined);
}

/** /etc/resolv.conf is often a link into /run, where nothing is left for it to lead to. */
function mountPointOf(path: string, linksLeft = 8): string | undefined {
  if (path.startsWith("/run/")) return path;
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats?.isSymbolicLink()) return stats && join(realpathSync(dirname(path)), basename(path));
  const next = resolve(realpathSync(dirname(path)), readlinkSync(path)).replace(/^\/var\/run\//, "/run/");
  return linksLeft > 0 ? mountPointOf(next, linksLeft - 1) : undefined;
}
