import { execFileSync } from "node:child_process";
import { messageOf } from "../../../core/errors.ts";
import { shorten } from "../../../core/text.ts";

const LIMITS = { timeout: 20_000, maxBuffer: 64 * 2 ** 20 };

/** Runs one of the system's programs. A failure is thrown in the program's own words. */
export function execute(program: string, args: string[]): string {
  try {
    return execFileSync(program, args, { encoding: "utf8", stdio: ["ignore", "pipe", "pipe"], ...LIMITS });
  } catch (error) {
    const { stderr, status } = Object(error);
    const [said] = String(stderr || (status ? `status ${status}` : messageOf(error))).split("\n");
    throw new Error(`${program} said: ${shorten(said, 200)}`);
  }
}
