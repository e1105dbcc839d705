// A network namespace does not cut off the Unix sockets in the file system, so each is found and covered.

import { lstatSync, readdirSync, readFileSync, realpathSync, rmdirSync, statSync, unlinkSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { basename, dirname, resolve } from "node:path";
import process from "node:process";
import { usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { type Mount, withAliases } from "./aliases.ts";

const HOME_PLACES = [".ssh", ".gnupg", ".docker", ".colima", ".lima", ".rd", ".1password"];
/** For each place that is searched. The nearest entries come first. */
const SEARCH = { depth: 3, entries: 5000 };

export function hideSockets(
  { except, mounts, isHidden }: { except: readonly string[]; mounts: Mount[]; isHidden(path: string): boolean },
): { mounts: string[]; clearVanished(): boolean } {
  const opened = except.map((path) => {
    const real = socketAt(path);
    if (!real) throw usageError(`\`allowSocket\`: ${quote(path)} is not a Unix socket`);
    return { real, written: `${realpathSync(dirname(resolve(path)))}/${basename(path)}` };
  });
  const sockets = [...new Set(candidates(mounts))].flatMap((path) => socketAt(path) ?? []);
  const found = new Set(sockets.flatMap((path) => withAliases(path, mounts)));
  const isExposed = (path: string): boolean =>
    !isHidden(path) && isReachable(path) && !opened.some(({ real }) => real === path);
  const covered = [...found].filter(isExposed);
  const searchedAt = Date.now();
  return {
    mounts: [
      ...covered.flatMap((path) => ["--ro-bind", "/dev/null", path]),
      ...opened.flatMap(({ real, written }) =>
        [...new Set([real, written])].filter(isHidden).flatMap((path) => ["--bind", real, path])
      ),
    ],
    /** Gives true if a socket has gone since the search. */
    clearVanished: () => covered.filter((path) => !socketAt(path)).map((path) => clear(path, searchedAt)).length > 0,
  };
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

/** Inside, root has no right to pass through other users' closed folders, and neither has bubblewrap. */
export function isReachable(path: string): boolean {
  const folder = dirname(path);
  if (process.getuid!() !== 0 || folder === path) return true;
  const { uid, gid, mode } = attempt(() => lstatSync(folder)) ?? { uid: 1, gid: 1, mode: 0 };
  return (uid === 0 || (mode & (process.getgroups!().includes(gid) ? 0o010 : 0o001)) !== 0) && isReachable(folder);
}

/** What this user may not look at, the command cannot reach either. */
export function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}
