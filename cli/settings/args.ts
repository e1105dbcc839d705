// The one file that knows which argument parser is used.

import { parseArgs } from "node:util";
import { usageError } from "../../core/errors.ts";
import type { Table } from "../../core/options/table.ts";
import { kebab } from "../../core/phrase.ts";
import { nearest, quote } from "../../core/text.ts";

const SHORT: Record<string, string | undefined> = { port: "p", help: "h", version: "V" };

export interface Args {
  /** By option name. A repeatable flag gives an array. */
  flags: Record<string, unknown>;
  words: string[];
  /** What follows `--`. */
  afterDashes: string[];
  wants?: "help" | "version";
}

/** With `takesCommand`, a word before `--` ends the reading: what follows it are that command's flags, not ours. */
export function readArgs(argv: string[], table: Table, { takesCommand = false } = {}): Args {
  const names = new Map(Object.keys(table).filter((name) => table[name].help).map((name) => [kebab(name), name]));
  const options = Object.fromEntries([...names.keys(), "help", "version"].map((flag) => {
    const type = table[names.get(flag) ?? ""]?.value ? "string" as const : "boolean" as const;
    return [flag, SHORT[flag] ? { type, short: SHORT[flag] } : { type }];
  }));
  const args: Args = { flags: {}, words: [], afterDashes: [] };
  let positionals = args.words;
  for (const token of parseArgs({ args: argv, options, strict: false, allowPositionals: true, tokens: true }).tokens) {
    if (token.kind === "option-terminator") positionals = args.afterDashes;
    else if (token.kind === "positional" && takesCommand && positionals === args.words) break;
    else if (token.kind === "positional") positionals.push(token.value);
    else if (token.name === "help" || token.name === "version") args.wants = token.name;
    else {
      const name = names.get(token.name);
      if (!name) throw unknownFlag(token.rawName, argv[token.index], [...names.keys()]);
      const { value, many } = table[name];
      if (value && (token.value === undefined || !token.inlineValue && token.value.startsWith("--"))) {
        throw usageError(`${token.rawName} needs a value: ${token.rawName} ${value}`);
      }
      if (!many && name in args.flags) throw usageError(`${token.rawName} is given twice; keep one`);
      args.flags[name] = many ? [...args.flags[name] as string[] ?? [], token.value] : token.value ?? true;
    }
  }
  return args;
}

function unknownFlag(rawName: string, argument: string, flags: string[]): Error {
  // "-allow" is read as "-a -l ...".
  const written = rawName.startsWith("--") ? rawName : argument.split("=")[0];
  const meant = nearest(written.replace(/^-+/, ""), [...flags, "help", "version"]);
  return usageError(`unknown flag ${quote(written)}; ${meant ? `did you mean --${meant}?` : "see --help"}`);
}
