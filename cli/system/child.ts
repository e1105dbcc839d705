import { setTimeout as sleep } from "node:timers/promises";
import { isatty } from "node:tty";
import { codeOf } from "../../adapters/errors.ts";
import { messageOf } from "../../core/errors.ts";
import { quote } from "../../core/text.ts";
import { say } from "../output/streams.ts";
import { exitStatusFor, onSignal, type Signal } from "./signals.ts";

export const PASSED_SIGNALS: readonly Signal[] = ["SIGINT", "SIGQUIT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"];
/** If a SIGINT was for our whole process group, a command that dies of it has done so by then. */
const GROUP_SIGNAL_MS = 100;

export interface Ending {
  /** As a shell would report it. */
  status: number;
  signal?: string;
}

export interface Child {
  readonly ended: Promise<Ending>;
  kill(signal: Signal): void;
}

export interface ChildOptions {
  env: Record<string, string | undefined>;
  cwd?: string;
  stdio?: ("inherit" | number)[];
}

/** Gives the function that starts a command. On Windows, only cross-spawn finds `npm.cmd` for `npm`. */
export async function loadStarter(): Promise<(command: string[], options: ChildOptions) => Child> {
  // It reads the environment when it is loaded, which serving on Deno may not.
  const { default: spawn } = await import("cross-spawn");
  return ([program, ...args], options) => {
    let kill: Child["kill"] = () => {};
    const ended = new Promise<Ending>((resolve, reject) => {
      const child = spawn(program, args, { stdio: "inherit", ...options }).on("error", reject)
        .on("exit", (code, signal) => resolve(signal ? { status: exitStatusFor(signal), signal } : { status: code! }));
      kill = (signal) => void child.kill(signal);
    }).catch((error) => {
      const isMissing = codeOf(error) === "ENOENT";
      say(`cannot run ${quote(program)}: ${isMissing ? "no such command" : messageOf(error)}`);
      return { status: isMissing ? 127 : 126 };
    });
    return { ended, kill };
  };
}

/** Passes our signals on to a command, and holds those that come before it has started. */
export class SignalRelay {
  readonly #held = new Set<Signal>();
  #child: Child | undefined;
  #hasEnded = false;
  #isInterruptShared = false;
  /** Ctrl-C has killed the command, or we were told to stop after its end. */
  isImpatient = false;

  constructor() {
    for (const signal of PASSED_SIGNALS) onSignal(signal, () => this.#receive(signal));
  }

  passTo(child: Child): void {
    this.#child = child;
    child.ended.then(({ signal }) => {
      this.#hasEnded = true;
      this.isImpatient = signal === "SIGINT";
    });
    for (const signal of this.#held) child.kill(signal);
  }

  /** For a command that died of SIGINT: it came from the terminal or to the whole group, and so is meant for us too. */
  async sharesInterrupt(): Promise<boolean> {
    // Deno may tell of the command's end before it tells of our own signal.
    if (!this.#isInterruptShared) await sleep(GROUP_SIGNAL_MS);
    return this.#isInterruptShared;
  }

  #receive(signal: Signal): void {
    const child = this.#child;
    if (!child) return void this.#held.add(signal);
    if (this.#hasEnded && (signal === "SIGINT" || signal === "SIGTERM")) this.isImpatient = true;
    if (signal === "SIGINT") this.#isInterruptShared = true;
    // A terminal sends Ctrl-C and Ctrl-\ to the command itself, and many commands take a second one for "force".
    if ((signal === "SIGINT" || signal === "SIGQUIT") && isatty(0)) return;
    if (signal !== "SIGINT") return child.kill(signal);
    setTimeout(() => {
      if (this.#hasEnded) return;
      this.#isInterruptShared = false;
      child.kill(signal);
    }, GROUP_SIGNAL_MS);
  }
}
