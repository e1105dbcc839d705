// `--upstream-user NAME` asks for the password on the terminal, so that it need be in no file.

import { Buffer } from "node:buffer";
import { spawnSync } from "node:child_process";
import { closeSync, openSync, readSync, writeSync } from "node:fs";
import process from "node:process";
import { isAllPermitted } from "../../adapters/permissions.ts";
import { badOption } from "../../core/errors.ts";
import { printable } from "../../core/text.ts";

const MAX_BYTES = 4096;
const [INTERRUPT, END_OF_INPUT, ERASE_LINE] = ["\x03", "\x04", "\x15"];

/** What was typed, kept for reloads. */
let typed: { name: string; password: string } | undefined;

export type Asking = "ask" | "as before" | "not needed";

/** Gives `NAME:PASSWORD` for a name alone, and any other value as it is. */
export async function withPassword<T>(value: T, asking: Asking): Promise<T | string> {
  if (typeof value !== "string" || value === "" || value.includes(":")) return value;
  if (asking === "not needed") return `${value}:unused`;
  if (typed?.name !== value) {
    if (asking === "as before") throw badOption("upstreamUser", "asking for another password takes a restart");
    const prompt = `underpass: password of ${printable(value)} for the upstream proxy: `;
    typed = { name: value, password: await (process.platform === "win32" ? askOnConsole : askOnTerminal)(prompt) };
  }
  return `${value}:${typed.password}`;
}

/** Standard input may be a tunnel or the command's, so the terminal is opened by its name. */
function askOnTerminal(prompt: string): string {
  if (!isAllPermitted()) throw badOption("upstreamUser", "to ask for a password, Deno needs --allow-all");
  let terminal: number;
  try {
    terminal = openSync("/dev/tty", "r+");
  } catch {
    throw noTerminal();
  }
  // The runtimes differ on whether they can change the mode of a terminal that is not standard input.
  const stty = (...args: string[]): string =>
    spawnSync("/bin/sh", ["-c", 'stty "$@" < /dev/tty', "sh", ...args], { encoding: "utf8" }).stdout?.trim() ?? "";
  const before = stty("-g");
  if (!before) throw badOption("upstreamUser", "stty could not hide the password; give NAME:PASSWORD");
  const [line, byte] = [new Line(), new Uint8Array(1)];
  try {
    stty("-echo", "-icanon", "-isig", "min", "1");
    writeSync(terminal, prompt);
    while (!line.take(readSync(terminal, byte, 0, 1, null) === 1 ? byte : Buffer.from(END_OF_INPUT)));
  } finally {
    stty(before);
    writeSync(terminal, "\n");
    closeSync(terminal);
  }
  return line.text();
}

async function askOnConsole(prompt: string): Promise<string> {
  const { stdin, stderr } = process;
  if (!stdin.isTTY) throw noTerminal();
  const line = new Line();
  stdin.setRawMode(true);
  stderr.write(prompt);
  for await (const bytes of stdin.iterator({ destroyOnReturn: false })) if (line.take(bytes)) break;
  stdin.setRawMode(false).pause();
  stderr.write("\n");
  return line.text();
}

/** The editing that a terminal does not do while it is raw. Ctrl-C is a key then, so the mode is always restored. */
class Line {
  #bytes = "";
  #isInterrupted = false;

  /** Gives true at the line's end. */
  take(bytes: Uint8Array): boolean {
    for (const key of Buffer.from(bytes).toString("latin1")) {
      this.#isInterrupted = key === INTERRUPT;
      if (["\r", "\n", INTERRUPT, END_OF_INPUT].includes(key) || this.#bytes.length === MAX_BYTES) return true;
      if (key === "\b" || key === "\x7f") this.#bytes = this.#bytes.replace(/[^\x80-\xbf][\x80-\xbf]*$/, "");
      else this.#bytes = key === ERASE_LINE ? "" : this.#bytes + key;
    }
    return false;
  }

  text(): string {
    if (this.#isInterrupted) process.exit(130);
    if (this.#bytes === "") throw badOption("upstreamUser", "no password was typed");
    return Buffer.from(this.#bytes, "latin1").toString();
  }
}

function noTerminal(): Error {
  return badOption("upstreamUser", "there is no terminal to ask for the password on; give NAME:PASSWORD");
}
