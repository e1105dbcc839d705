// Messages as data. The library, the command line and the table of `run` each word them in their own terms.

export type Term =
  /** A setting. `users.ann.allow` is one of a user's. */
  | { readonly option: string }
  /** The advice to add this rule to the allow list. */
  | { readonly addRule: string }
  /** Text that a line leaves out or shortens, if it has named the target already. */
  | { readonly long: string; readonly short: string }
  /** A file and line. */
  | { readonly place: string }
  /** Advice that only some edges give. */
  | { readonly hint: "allowLoopback" };

export type Phrase = string | readonly (string | Term)[];

export interface Wording {
  option(name: string, place: { isFirst: boolean }): string;
  /** Where the allow list is written, if that is not the `allow` option itself. */
  allowListIn?: string;
  /** Whether the line has named the target already. */
  isShort?: boolean;
  hintsAtLoopback?: boolean;
}

export const AS_OPTIONS: Wording = { option: (name) => `\`${name}\`` };
export const AS_FLAGS: Wording = { option: (name) => `--${kebab(name)}` };

export const TO_ALLOW_IT: Term = { long: "to allow it, ", short: "" };

/** `allowPort` as `allow-port`: a flag without its dashes, and a config key. */
export function kebab(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function phrase(texts: TemplateStringsArray, ...values: (Phrase | Term | number)[]): Phrase {
  const parts = texts.flatMap((text, index) => [text, values[index] ?? ""].flat());
  return parts.map((part) => typeof part === "number" ? String(part) : part).filter(Boolean);
}

export function option(name: string): Term {
  return { option: name };
}

export function see(name: string): Phrase {
  return ["see ", option(name)];
}

export function joined(phrases: readonly Phrase[], separator: string): Phrase {
  return phrases.flatMap((part, index) => index === 0 ? part : [separator, ...partsOf(part)]);
}

export function partsOf(given: Phrase): readonly (string | Term)[] {
  return typeof given === "string" ? [given] : given;
}

export function optionOf(part: string | Term | undefined): string | undefined {
  return typeof part === "object" && "option" in part ? part.option : undefined;
}

export function worded(given: Phrase, wording: Wording): string {
  return typeof given === "string" ? given : given.map((part, index) => wordFor(part, wording, index === 0)).join("");
}

function wordFor(part: string | Term, wording: Wording, isFirst: boolean): string {
  const { allowListIn, isShort, hintsAtLoopback } = wording;
  const named = (name: string): string => wording.option(name, { isFirst });
  if (typeof part === "string") return part;
  if ("option" in part) return named(part.option);
  if ("place" in part) return part.place;
  if ("hint" in part) return hintsAtLoopback ? `, or ${named(part.hint)} for every local port` : "";
  if ("long" in part) return isShort ? part.short : part.long;
  if (isShort) return `add it to ${allowListIn ?? named("allow")}`;
  return allowListIn ? `add "${part.addRule}" to ${allowListIn}` : `add ${named("allow")} ${part.addRule}`;
}
