// Lays out the command's view of the files, layer by layer.

import { writeFileSync } from "node:fs";
import { isAbsolute } from "node:path";
import process from "node:process";
import type { Gathered } from "../../../settings/sources.ts";
import { replacedFiles } from "./etc.ts";
import { hidePaths } from "./hidden.ts";
import { hideSockets } from "./host_sockets.ts";
import type { Cover } from "./lost_covers.ts";
import { protectFiles } from "./own_files.ts";
import { emptyRun } from "./run_folder.ts";
import { pathFolders } from "./system.ts";
import { View } from "./view.ts";
import { coverDisks, limitWriting, writablePaths } from "./writable.ts";

export interface FileSystem {
  view: View;
  covers: Cover[];
  /** Gives true if a socket that was to be covered has gone meanwhile. */
  clearVanished(): boolean;
}

/** `programs` are the words that start the helper and its tools. Files of our own making are written to `scratch`. */
export function layOut(
  settings: Gathered,
  { command, programs, scratch }: { command: string[]; programs: string[]; scratch: string },
): FileSystem {
  const { allowSocket = [], hide } = settings.run;
  const writable = settings.run.writable && writablePaths(settings.run.writable);
  const essential = [process.cwd(), ...programs.filter(isAbsolute)];
  const needed = [...essential, ...pathFolders()];

  const view = new View();
  view.add("/", writable ? "read" : "write", [writable ? "--ro-bind" : "--dev-bind", "/", "/"]);
  view.add("/proc", "own", ["--proc", "/proc"]);
  view.add(scratch, "none", []);
  emptyRun(view, needed, writable ? "read" : "write");
  if (writable) limitWriting(view, { writable, needed: [...needed, ...command.filter(isAbsolute)] });
  if (writable || hide) coverDisks(view);
  const covers = [
    ...hidePaths(view, hide ?? [], { writable: writable ?? [], needed: essential }),
    ...protectFiles(view, settings, writable ?? []),
  ];
  for (const [index, [path, content]] of [...replacedFiles()].entries()) {
    writeFileSync(`${scratch}/${index}`, content, { mode: 0o644 });
    // resolv.conf may lead to where /run now has nothing.
    if (view.isVisible(path) || path.startsWith("/run/")) {
      view.add(path, undefined, ["--ro-bind", `${scratch}/${index}`, path]);
    }
  }
  return { view, covers, clearVanished: hideSockets(view, allowSocket) };
}
