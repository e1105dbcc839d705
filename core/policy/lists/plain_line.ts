import { parseRange } from "../address.ts";
import type { Rule } from "../rule.ts";

const NAME = /((?:[a-z\d_-]{1,63}\.)+[a-z][a-z\d_-]{0,62})/.source;
const COMMENT = /(?:[ \t]+[#;][ -~]*)?$/.source;

/** Each form, and what stands before the name in its rule. */
const FORMS: [RegExp, "" | "." | "*."][] = [
  [new RegExp(`^(?:0\\.0\\.0\\.0[ \\t]+|127\\.0\\.0\\.1[ \\t]+)?(?!localhost\\.)${NAME}${COMMENT}`), ""],
  [new RegExp(`^\\|\\|${NAME}\\^$`), "."],
  [new RegExp(`^\\.${NAME}${COMMENT}`), "."],
  [new RegExp(`^\\*\\.${NAME}${COMMENT}`), "*."],
  [new RegExp(`^(?:local|server)=/${NAME}/$`), "."],
  [new RegExp(`^address=/${NAME}/(?:#|0\\.0\\.0\\.0|::)?$`), "."],
];
const SCOPES = { "": "exact", ".": "both", "*.": "subdomains" } as const;
const RANGE = new RegExp(`^([\\d./]{7,18})${COMMENT}`);

/** The form of the last line, which the next is likely to have too. */
let likely = FORMS[0];

/** A short cut for nearly every line of a long list. What it gives, `readLine` and `parseRule` would too. */
export function plainRule(line: string): Rule | undefined {
  if (line.length > 253) return undefined;
  let name = likely[0].exec(line)?.[1];
  if (!name) {
    const text = RANGE.exec(line)?.[1];
    const range = text && parseRange(text);
    if (range) return { text, range };
    likely = FORMS.find(([form]) => name = form.exec(line)?.[1]) ?? likely;
  }
  return name ? { text: likely[1] + name, name, scope: SCOPES[likely[1]] } : undefined;
}
