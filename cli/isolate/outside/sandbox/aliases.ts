// A cover hides one path, and a file has another for each further mount of its file system.

import { readFileSync, statSync } from "node:fs";
import { join, relative } from "node:path";
import { isBelow } from "./paths.ts";

export interface Mount {
  device: string;
  /** The folder of the file system that is mounted. */
  root: string;
  point: string;
  type: string;
}

export function readMounts(): Mount[] {
  const unescaped = (text: string): string =>
    text.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8)));
  return readFileSync("/proc/self/mountinfo", "utf8").trim().split("\n").map((line) => {
    const [, , device, root, point] = line.split(" ");
    return { device, root: unescaped(root), point: unescaped(point), type: line.split(" - ")[1].split(" ")[0] };
  });
}

/** `path`, which has no link in it, and the paths at which other mounts show the same file. */
export function withAliases(path: string, mounts: readonly Mount[]): string[] {
  const candidates = mounts.filter(({ point }) => isBelow(path, point)).flatMap(({ device, root, point }) => {
    const inside = join(root, relative(point, path));
    return mounts.filter((other) => other.device === device && isBelow(inside, other.root))
      .map((other) => join(other.point, relative(other.root, inside)));
  });
  const own = identityOf(path);
  return [...new Set([path, ...candidates.filter((other) => own !== undefined && identityOf(other) === own)])];
}

/** The mounts that show a part of `folder`: in it, or of something in it. */
export function mountedParts(folder: string, mounts: readonly Mount[]): string[] {
  const holders = mounts.filter(({ point }) => isBelow(folder, point));
  return mounts.filter(({ device, root, point }) =>
    isBelow(point, folder) || holders.some((holder) => {
      const inside = join(holder.root, relative(holder.point, folder));
      return holder.device === device && isBelow(root, inside) &&
        identityOf(point) === identityOf(join(folder, relative(inside, root)));
    })
  ).map(({ point }) => point).filter(identityOf);
}

function identityOf(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path);
    return `${dev} ${ino}`;
  } catch {
    return undefined;
  }
}
