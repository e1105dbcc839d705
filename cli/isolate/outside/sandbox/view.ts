// The file system as the command sees it: the host's, with layers mounted over it.

import { readdirSync, readlinkSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import process from "node:process";
import { attempt } from "../../../system/attempt.ts";
import { type Mount, readMounts, withAliases } from "./aliases.ts";
import type { FragileMount } from "./lost_mounts.ts";
import { isReachable, userMayChange } from "./paths.ts";

export const OWN_FOLDER = "/run/underpass";
const PINS = `${OWN_FOLDER}/pins`;
/** A folder with more is not rebuilt: each entry is a mount, and adds to the start. */
const MAX_REBUILT_ENTRIES = 256;

/** What the command can do with the host's files at a path. In its own, it sees none of them. */
export type Access = "write" | "read" | "own" | "none";

export class View {
  readonly mounts: Mount[] = readMounts();
  readonly fragile: FragileMount[] = [];
  /** What the user should know of it. */
  readonly notes: string[] = [];
  readonly #layers: { path: string; access?: Access; args: string[] }[] = [];
  readonly #pinned = new Set<string>();
  readonly #concealed = new Set<string>();
  readonly #links = new Set<string>();
  /** By the path of the layer on top. */
  readonly #access = new Map<string, Access>();

  /** Of two layers, the deeper is on top, and at one path the later. */
  add(path: string, access: Access | undefined, args: string[]): void {
    this.#layers.push({ path, access, args });
    if (access) this.#access.set(path, access);
  }

  show(path: string, access: "write" | "read"): void {
    this.add(path, access, [access === "write" ? "--bind" : "--ro-bind", path, path]);
  }

  /** The host's paths that a layer shows. */
  shown(): string[] {
    return [...this.#access].filter(([, access]) => access === "read" || access === "write").map(([path]) => path);
  }

  /** Takes back the layers at this path. */
  withdraw(path: string): void {
    for (const layer of this.#layers) if (layer.path === path) layer.args = [];
    this.#access.set(path, "none");
  }

  accessTo(path: string): Access {
    return this.#access.get(path) ?? this.accessTo(resolve(path, ".."));
  }

  /** Makes a link anew, where its directory does not show it. */
  link(path: string, target: string): void {
    if (!this.#links.has(path)) this.add(path, undefined, ["--symlink", target, path]);
    this.#links.add(path);
  }

  hasLink(path: string): boolean {
    return this.#links.has(path);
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
    if (this.isVisible(folder) && !this.canChange(folder) && this.leaveOut(folder, [path])) {
      this.withdraw(path);
      return true;
    }
    this.add(path, "none", { file: ["--ro-bind", "/dev/null", path], folder: ["--tmpfs", path], missing: [] }[kind]);
    return false;
  }

  /** Rebuilds a directory without these of its entries, if few others remain. The command can add none to it then. */
  leaveOut(folder: string, paths: readonly string[]): boolean {
    const remaining = (attempt(() => readdirSync(folder))?.length ?? Infinity) - paths.length;
    if (["/", process.cwd()].includes(folder) || remaining > MAX_REBUILT_ENTRIES) return false;
    for (const path of paths) {
      this.#concealed.add(path);
      this.#access.set(path, "none");
    }
    return true;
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
