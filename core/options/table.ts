import { badOption, phraseOf, usageError } from "../errors.ts";
import { option, optionOf, partsOf, phrase } from "../phrase.ts";
import { nearest, printable } from "../text.ts";
import { listOf } from "./values.ts";

export interface Setting<Value = unknown> {
  parse(value: unknown): Value;
  /** The line in `--help`. A setting without one has no flag and no environment variable. */
  help?: string;
  /** What `--help` calls the value. A flag without one is a switch. */
  value?: string;
  default?: string;
  many?: boolean;
  /** A string given to `serve()` or in a config file is a path. */
  isFile?: boolean;
  /** Unless it is a URL. */
  mayBeUrl?: boolean;
}

export type Table = Record<string, Setting>;

type ValueOf<S extends Setting> = ReturnType<S["parse"]>;
export type Parsed<T extends Table> = {
  readonly [Name in keyof T]: T[Name] extends { default: string } ? ValueOf<T[Name]> : ValueOf<T[Name]> | undefined;
};

/** A setting that may be repeated. `parse` may give several values for one. */
export function many<T>(parse: (value: unknown) => T | T[]): { many: true; parse(value: unknown): T[] } {
  return { many: true, parse: (value) => listOf(value).flatMap((item) => parse(item)) };
}

export function entriesOf(value: unknown): [string, unknown][] {
  const prototype = typeof value === "object" && value ? Object.getPrototypeOf(value) : undefined;
  if (prototype === undefined || prototype && Object.getPrototypeOf(prototype)) {
    throw usageError("expected a plain object of settings");
  }
  return Object.entries(value as object);
}

/** Runs `read`, and puts the option's name in front of its complaint. */
export function naming<T>(name: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    const [first, ...rest] = partsOf(phraseOf(error));
    const inner = optionOf(first);
    throw inner ? usageError([option(`${name}.${inner}`), ...rest], error) : badOption(name, phraseOf(error), error);
  }
}

export function rejectUnknown(table: Table, given: Iterable<[string, unknown]>): void {
  for (const [name] of given) {
    if (Object.hasOwn(table, name)) continue;
    const meant = nearest(name, Object.keys(table));
    throw badOption(printable(name), phrase`no such option${meant ? phrase`; did you mean ${option(meant)}?` : ""}`);
  }
}

export function parseOptions<T extends Table>(table: T, options: unknown): Parsed<T> {
  const given = new Map(entriesOf(options));
  rejectUnknown(table, given);
  return Object.fromEntries(
    Object.entries(table).map(([name, setting]) => {
      const value = given.get(name) === undefined ? setting.default : given.get(name);
      return [name, value === undefined ? undefined : naming(name, () => setting.parse(value))];
    }),
  ) as Parsed<T>;
}
