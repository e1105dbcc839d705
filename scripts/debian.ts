// Programs of other Debian releases, for the interop suite. They are unpacked beside the project, and never installed.

import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { ROOT } from "./runtimes.ts";

/** Each release's packages. Those of `alone` come without what they depend on. */
const RELEASES = {
  bullseye: { whole: ["nftables", "bubblewrap"], alone: [] },
  bookworm: { whole: ["nftables", "bubblewrap"], alone: [] },
  trixie: {
    whole: ["nftables", "bubblewrap"],
    alone: ["httpx", "httpcore", "h11", "anyio", "idna", "sniffio", "certifi"].map((name) => `python3-${name}`),
  },
};

export type Release = keyof typeof RELEASES;

/** The folder that holds the release's `usr`. */
export function rootOf(release: Release): string {
  return `${ROOT}node_modules/.cache/debian-${release}`;
}

export function fetchDebianReleases(): void {
  for (const release of Object.keys(RELEASES) as Release[]) if (!existsSync(rootOf(release))) fetchRelease(release);
}

function fetchRelease(release: Release): void {
  const work = `${rootOf(release)}.partial`;
  rmSync(work, { recursive: true, force: true });
  for (const folder of ["lists/partial", "debs"]) mkdirSync(`${work}/${folder}`, { recursive: true });
  const run = (program: string, args: string[]): string =>
    execFileSync(program, args, { cwd: `${work}/debs`, encoding: "utf8", stdio: "pipe" });

  // The mirror is the one that this machine uses.
  const [mirror] = run("apt-get", ["indextargets", "--format", "$(REPO_URI)", "Label: Debian"]).split("\n");
  if (!mirror) throw new Error('the interop suite needs Debian, and its package lists: run "apt-get update"');
  const keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
  writeFileSync(`${work}/sources.list`, `deb [signed-by=${keyring}] ${mirror} ${release} main\n`);
  const apart = Object.entries({
    "Etc::SourceList": `${work}/sources.list`,
    "Etc::SourceParts": "-",
    "State::Lists": `${work}/lists`,
    "State::status": "/dev/null",
    "Cache": work,
  }).map(([name, value]) => `-oDir::${name}=${value}`);
  const apt = (...args: string[]): string => run("apt-get", [...apart, ...args]);

  const { whole, alone } = RELEASES[release];
  apt("update");
  const needed = apt("install", "--simulate", "--no-install-recommends", ...whole).match(/(?<=^Inst )\S+/gm)!;
  apt("download", ...needed, ...alone);
  for (const file of readdirSync(`${work}/debs`)) run("dpkg", ["-x", file, `${work}/root`]);
  renameSync(`${work}/root`, rootOf(release));
  rmSync(work, { recursive: true });
}
