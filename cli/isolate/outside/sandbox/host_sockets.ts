// A network namespace does not cut off the Unix sockets in the file system, so each is found and covered.

import { lstatSync, readdirSync, readFileSync, realpathSync, rmdirSync, statSync, unlinkSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { basename, dirname, resolve } from "node:path";
import process from "node:process";
import { badOption, usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { attempt } from "../../../system/attempt.ts";
import type { Mount } from "./aliases.ts";
import type { View } from "./view.ts";

const HOME_PLACES = [".ssh", ".gnupg", ".docker", ".colima", ".lima", ".rd", ".1password"];
/** For each place that is searched. The nearest entries come first. */
const SEARCH = { depth: 3, entries: 5000 };
/** Each cover is a mount, and bubblewrap reads all mounts again for each. It takes 9,000 arguments at most. */
const [FEW_SOCKETS, CROWD, MAX_COVERED] = [256, 32, 2500];

/** Gives the function that clears up after sockets that have gone since, and says whether any has. */
export function hideSockets(view: View, except: readonly string[]): () => boolean {
  const opened = except.map((path) => {
    const real = socketAt(path);
    if (!real) throw badOption("allowSocket", `${quote(path)} is not a Unix socket`);
    return { real, written: `${realpathSync(dirname(resolve(path)))}/${basename(path)}` };
  });
  const sockets = new Set([...new Set(candidates(view.mounts))].flatMap((path) => socketAt(path) ?? []));
  const exposed = [...new Set([...sockets].flatMap((path) => view.namesOf(path)))]
    .filter((path) => !opened.some(({ real }) => real === path));
  const covered = exposed.length > FEW_SOCKETS ? leaveOutCrowds(view, exposed) : exposed;
  if (covered.length > MAX_COVERED) {
    throw usageError(
      `--isolate cannot cover ${covered.length} Unix sockets one by one, such as ${
        quote(covered[0])
      }; hide their directory with --hide`,
    );
  }
  for (const path of covered) view.add(path, undefined, ["--ro-bind", "/dev/null", path]);
  for (const { real, written } of opened) {
    for (const path of new Set([real, written])) {
      if (!view.isVisible(path)) view.add(path, undefined, ["--bind", real, path]);
    }
    if (!view.isVisible(real) || !view.isVisible(written)) view.fragile.push({ path: real, kind: "socket" });
  }
  const searchedAt = Date.now();
  return () => covered.filter((path) => !socketAt(path)).map((path) => clear(path, searchedAt)).length > 0;
}

/** Rebuilds each directory that is crowded with sockets without them. Gives those that are still to be covered. */
function leaveOutCrowds(view: View, sockets: string[]): string[] {
  const byFolder = new Map<string, { socket: string; entry: string }[]>();
  const counts = new Map<string, number | undefined>();
  const sizeOf = (folder: string): number | undefined =>
    counts.get(folder) ?? counts.set(folder, attempt(() => readdirSync(folder).length)).get(folder);
  for (const socket of sockets) {
    // Many programs give each socket a directory of its own.
    const entry = sizeOf(dirname(socket)) === 1 ? dirname(socket) : socket;
    if (!byFolder.has(dirname(entry))) byFolder.set(dirname(entry), []);
    byFolder.get(dirname(entry))!.push({ socket, entry });
  }
  return [...byFolder].flatMap(([folder, found]) => {
    const wasWritable = view.accessTo(folder) === "write";
    const isLeftOut = found.length > CROWD && view.isVisible(folder) &&
      view.leaveOut(folder, found.map(({ entry }) => entry));
    if (isLeftOut && wasWritable) {
      view.notes.push(
        `warning: ${quote(folder)} holds ${found.length} Unix sockets, so the command can make no new file in it`,
      );
    }
    return isLeftOut ? [] : found.map(({ socket }) => socket);
  });
}

/** To cover what is no longer there, bubblewrap makes an empty file on the host, and the folders for it. */
function clear(path: string, since: number): void {
  attempt(() => {
    const stats = lstatSync(path);
    if (!stats.isFile() || stats.size > 0) return;
    unlinkSync(path);
    for (let folder = dirname(path); lstatSync(folder).birthtimeMs >= since; folder = dirname(folder)) {
      rmdirSync(folder);
    }
  });
}

function* candidates(mounts: Mount[]): Iterable<string> {
  const listed = readFileSync("/proc/net/unix", "utf8").matchAll(/^\S+:(?: +\S+){6} ([^@].*)$/gm);
  const names = new Set([...listed].map(([, name]) => name));
  const unspeakable = [...names].find((name) => name.includes("\ufffd"));
  if (unspeakable) {
    throw usageError(`--isolate cannot hide the Unix socket ${quote(unspeakable)}, whose name is not UTF-8`);
  }
  const relative = [...names].filter((name) => !name.startsWith("/"));
  // The kernel keeps a path as it was written, so a relative one may start at any process's folder.
  const processes = relative.length > 0 ? readdirSync("/proc").filter((name) => /^\d+$/.test(name)) : [];
  const bound = [...names, ...processes.flatMap((pid) => relative.map((name) => `/proc/${pid}/cwd/${name}`))];
  yield* bound;
  // ssh and others rename a socket once it is bound.
  for (const folder of new Set(bound.map(dirname))) yield* search(folder, 1);

  // The kernel lists no socket of another network namespace, such as one that is mounted into this container.
  for (const { point, type } of mounts) {
    // Asking these may hang.
    if (!/^(?:nfs|cifs|smb|fuse|autofs)/.test(type)) yield point;
  }
  for (const value of Object.values(process.env)) {
    yield* /^(?:unix:(?:path=|\/\/)?)?(\/[^,;]{1,200})/.exec(value!)?.slice(1) ?? [];
  }
  const places = ["/tmp", tmpdir(), "/var/tmp", "/dev/shm", ...HOME_PLACES.map((name) => `${homedir()}/${name}`)];
  for (const place of new Set(places)) yield* search(place, SEARCH.depth);
  // Whoever bound a relative name may have left that folder since.
  if (relative.length > 0) yield* search(process.cwd(), Infinity);
  for (const place of ["/dev", process.cwd(), homedir()]) yield* search(place, 1);
}

function* search(place: string, depth: number): Iterable<string> {
  const queue: [string, number][] = [[place, depth]];
  let seen = 0;
  for (const [folder, levels] of queue) {
    for (const entry of attempt(() => readdirSync(folder, { withFileTypes: true })) ?? []) {
      const path = `${folder}/${entry.name}`;
      seen++;
      if (entry.isDirectory() && levels > 1) queue.push([path, levels - 1]);
      // Deno's entries never say that they are sockets.
      else if (!entry.isDirectory() && !entry.isFile() && !entry.isSymbolicLink()) yield path;
    }
    if (seen > SEARCH.entries) return;
  }
}

function socketAt(path: string): string | undefined {
  return attempt(() => statSync(path).isSocket() ? realpathSync(path) : undefined);
}
