// Which program holds a connection. Linux shows that to the same user, without root.

import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import { attempt } from "./attempt.ts";
import { type Endpoint, type TcpSocket, tcpSockets } from "./tcp_table.ts";

/** The search gives up after this long, as on a machine with a great many open files. */
const MAX_SEARCH_MS = 500;

/** A connection as its client sees it. */
export interface ClientEnd {
  port: number;
  to: Endpoint;
}

/** Gives the name of the program at each end, or `null` where none holds it any more. */
export async function ownersOf(ends: ClientEnd[]): Promise<(string | null)[]> {
  const deadline = performance.now() + MAX_SEARCH_MS;
  const links: (string | undefined)[] = ends.map(() => undefined);
  for await (const sockets of tcpSockets()) {
    for (const [index, end] of ends.entries()) links[index] ??= linkTo(sockets, end);
    if (links.every(Boolean) || performance.now() > deadline) break;
  }
  const wanted = new Set(links.filter((link) => link !== undefined));
  const names = new Map<string | undefined, string | undefined>();
  // The newest process is the likeliest.
  for (const pid of processIds().sort((a, b) => b - a)) {
    if (wanted.size === 0 || performance.now() > deadline) break;
    for (const link of openFilesOf(pid)) if (wanted.delete(link)) names.set(link, attempt(() => nameOf(pid)));
    await setImmediate();
  }
  return links.map((link) => names.get(link) ?? null);
}

/** What a descriptor of that socket points to in /proc. */
function linkTo(sockets: TcpSocket[], { port, to }: ClientEnd): string | undefined {
  const found = sockets.find(({ inode, localPort, remotePort, remoteAddress }) =>
    inode !== 0 && localPort === port && remotePort === to.port && remoteAddress() === to.address
  );
  return found && `socket:[${found.inode}]`;
}

export function processIds(): number[] {
  return readdirSync("/proc").map(Number).filter(Number.isInteger);
}

function openFilesOf(pid: number): string[] {
  const descriptors = attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? [];
  return descriptors.flatMap((descriptor) => attempt(() => readlinkSync(`/proc/${pid}/fd/${descriptor}`)) ?? []);
}

/** A program that sets its title, as npm does, has put its arguments into its name too. They may hold a secret. */
function nameOf(pid: number): string {
  const name = readFileSync(`/proc/${pid}/comm`, "utf8").slice(0, -1);
  const isTitle = name.includes(" ") && readFileSync(`/proc/${pid}/cmdline`, "utf8").startsWith(name.slice(0, -1));
  return isTitle ? name.split(" ")[0] : name;
}
