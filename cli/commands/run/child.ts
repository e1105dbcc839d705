import { isatty } from "node:tty";
import { codeOf } from "../../../adapters/errors.ts";
import { messageOf } from "../../../core/errors.ts";
import { quote } from "../../../core/text.ts";
import { say } from "../../output/streams.ts";
import { exitStatusFor, onSignal, type Signal } from "../../system/signals.ts";

export const PASSED_SIGNALS: readonly Signal[] = ["SIGINT", "SIGQUIT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"];

export interface Child {
  /** As a shell would report it. */
  readonly status: Promise<number>;
  kill(signal: Signal): void;
}

export interface ChildOptions {
  env: Record<string, string | undefined>;
  cwd?: string;
}

/** Gives the function that starts a command. On Windows, only cross-spawn finds `npm.cmd` for `npm`. */
export async function loadStarter(): Promise<(command: string[], options: ChildOptions) => Child> {
  // It reads the environment when it is loaded, which serving on Deno may not.
  const { default: spawn } = await import("cross-spawn");
  return ([program, ...args], options) => {
    let kill: Child["kill"] = () => {};
    const status = new Promise<number>((resolve, reject) => {
      const child = spawn(program, args, { stdio: "inherit", ...options })
        .on("error", reject).on("exit", (code, signal) => resolve(code ?? exitStatusFor(signal!)));
      kill = (signal) => void child.kill(signal);
    }).catch((error) => {
      const isMissing = codeOf(error) === "ENOENT";
      say(`cannot run ${quote(program)}: ${isMissing ? "no such command" : messageOf(error)}`);
      return isMissing ? 127 : 126;
    });
    return { status, kill };
  };
}

export function passSignalsTo(kill: Child["kill"]): void {
  for (const signal of PASSED_SIGNALS) {
    // A terminal sends Ctrl-C and Ctrl-\ to the command itself, and many commands take a second one for "force".
    const isFromKeyboard = signal === "SIGINT" || signal === "SIGQUIT";
    onSignal(signal, () => isFromKeyboard && isatty(0) || kill(signal));
  }
}
