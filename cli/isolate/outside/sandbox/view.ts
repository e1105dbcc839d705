// The file system as the command sees it: the host's, with layers mounted over it.

import { readdirSync, readlinkSync } from "node:fs";
import { basename, dirname } from "node:path";
import process from "node:process";
import { attempt } from "../../../system/attempt.ts";
import { type Mount, readMounts, withAliases } from "./aliases.ts";
import { isBelow, isReachable, userMayChange } from "./paths.ts";

const PINS = "/run/underpass/pins";
/** A folder with more is not rebuilt: each entry is a mount, and adds to the start. */
const MAX_REBUILT_ENTRIES = 256;

/** What the command can do with the host's files at a path. In its own, it sees none of them. */
export type Access = "write" | "read" | "own" | "none";

export class View {
  readonly mounts: Mount[] = readMounts();
  readonly #layers: { path: string; access?: Access; args: string[] }[] = [];
  readonly #pinned = new Set<string>();
  readonly #concealed = new Set<string>();

  /** Of two layers, the deeper is on top, and at one path the later. */
  add(path: string, access: Access | undefined, args: string[]): void {
    this.#layers.push({ path, access, args });
  }

  show(path: string, access: "write" | "read"): void {
    this.add(path, access, [access === "write" ? "--bind" : "--ro-bind", path, path]);
  }

  accessTo(path: string): Access {
    return this.#inOrder().findLast((layer) => layer.access && isBelow(path, layer.path))!.access!;
  }

  isVisible(path: string): boolean {
    return ["write", "read"].includes(this.accessTo(path)) && isReachable(path);
  }

  /** The paths inside that show what `path` does. */
  namesOf(path: string): string[] {
    return withAliases(path, this.mounts).filter((alias) => this.isVisible(alias));
  }

  canChange(path: string): boolean {
    return userMayChange(path) && this.namesOf(path).some((alias) => this.accessTo(alias) === "write");
  }

  /** Keeps a folder from being moved aside, for another to take its place. */
  pin(folder: string): void {
    if (this.canChange(dirname(folder))) this.#pinned.add(folder);
  }

  /**
   * A mount on a path is lost when the host replaces what is there. So where the command cannot write beside it, its
   * folder is rebuilt without it. Gives false if that cannot be done, and a mount has to do.
   */
  conceal(path: string, kind: "file" | "folder" | "missing"): boolean {
    const folder = dirname(path);
    const entries = attempt(() => readdirSync(folder))?.length ?? Infinity;
    const lasts = !["/", process.cwd()].includes(folder) && entries <= MAX_REBUILT_ENTRIES && !this.canChange(folder);
    if (lasts) this.#concealed.add(path);
    this.add(
      path,
      "none",
      lasts ? [] : { file: ["--ro-bind", "/dev/null", path], folder: ["--tmpfs", path], missing: [] }[kind],
    );
    return lasts;
  }

  /** For bubblewrap. */
  args(): string[] {
    const rebuilt = [...new Set([...this.#concealed].map((path) => dirname(path)))].filter((path) =>
      this.isVisible(path)
    );
    const layers = this.#inOrder(rebuilt.map((path) => ({ path, args: this.#rebuild(path) })));
    const emptied = layers.filter(({ access, args }) => access === "none" && args[0] === "--tmpfs");
    return [
      ...layers.flatMap(({ args }) => args),
      // A folder that is mounted on cannot be renamed, wherever that mount is. Made out of sight, it does not come
      // between the folder and its parent, where it would make `rename` and `link` fail.
      ...[...this.#pinned].flatMap((folder, index) => [
        ...["--bind", dirname(folder), `${PINS}/${index}`],
        ...["--tmpfs", `${PINS}/${index}/${basename(folder)}`],
      ]),
      ...["--tmpfs", PINS],
      ...[...rebuilt, ...emptied.map(({ path }) => path)].flatMap((path) => ["--remount-ro", path]),
    ];
  }

  #rebuild(folder: string): string[] {
    const bind = this.accessTo(folder) === "write" ? "--dev-bind-try" : "--ro-bind-try";
    const entries = readdirSync(folder).map((name) => `${folder}/${name}`).filter((path) => !this.#concealed.has(path));
    return [
      ...["--tmpfs", folder],
      ...entries.flatMap((path) => {
        const target = attempt(() => readlinkSync(path));
        return target === undefined ? [bind, path, path] : ["--symlink", target, path];
      }),
    ];
  }

  #inOrder(more: { path: string; args: string[] }[] = []): { path: string; access?: Access; args: string[] }[] {
    return [...this.#layers, ...more].sort((a, b) => a.path.length - b.path.length);
  }
}
