// `run --isolate`, from the outside: make the sandbox, serve its network, and run the command in it.

import { realpathSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import { runtime } from "../../../adapters/current.ts";
import type { Runtime } from "../../../adapters/runtime.ts";
import { badOption, ignore } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import type { Ends } from "../../../core/network.ts";
import { parseAddress } from "../../../core/policy/address.ts";
import type { Engine } from "../../../core/server/engine.ts";
import { flush } from "../../output/flush.ts";
import { say, stderr } from "../../output/streams.ts";
import type { Gathered } from "../../settings/sources.ts";
import type { Child, ChildOptions, Ending } from "../../system/child.ts";
import { without } from "../../system/variables.ts";
import { dialledBy, OWN_ADDRESSES } from "../redirect.ts";
import { reconcile, type Unrecorded, whatIsNotCaptured } from "./unrecorded.ts";
import { isInBlock, PUBLIC_BLOCK, standsForNoName } from "./names.ts";
import { InnerNetwork } from "./network.ts";
import { warnOfBunPreload, warnOfGit } from "./pitfalls.ts";
import { carriedPorts, portsHeldInVain } from "./ports.ts";
import { Published } from "./publish.ts";
import { startSandbox } from "./sandbox/bubblewrap.ts";
import { innerHosts, namesIn } from "./sandbox/etc.ts";
import { watchMounts } from "./sandbox/lost_mounts.ts";
import { checkReload } from "./sandbox/own_files.ts";
import { privateRunFolder } from "./sandbox/run_folder.ts";
import { checkSystem, findPrograms, whyNoListener } from "./sandbox/system.ts";
import { reclaimTerminal } from "./terminal.ts";

/** The helper needs a few capabilities, and the command none. */
const DROP_CAPABILITIES = ["--ambient-caps", "-all", "--inh-caps", "-all", "--bounding-set", "-all", "--"];

export interface Isolation {
  settings: Gathered;
  url: string;
  login?: Credentials;
  engine: Engine;
  environment(inside: Inside): ChildOptions["env"];
}

export interface Inside {
  /** The command's own, besides loopback. */
  ownHosts: string[];
  isCaptured: boolean;
}

/** What the end of a run waits for. */
export interface Delivery {
  /** Whether bytes from a client wait for a dial, a slow server or --max-bandwidth. */
  isSending(): boolean;
  /** Whether a client's stream has yet to be passed on to its end. */
  hasUndelivered(): boolean;
  isImpatient(): boolean;
}

export interface Isolated extends Child {
  /** Calls `apply`, unless the command could have had a hand in these settings. */
  reload(settings: Gathered, apply: () => void): Promise<void>;
  /** Names the program behind each connection that was accepted inside. */
  findOwners(ends: Ends[]): Promise<(string | null)[]>;
  /** Ends all that the command left running, and waits until each of its connections is carried or recorded. */
  close(delivery: Delivery): Promise<Unrecorded>;
}

/** The runtime for the proxy of such a run. It dials no address that stands for a name, unless an outer run gave it. */
export function isolatingRuntime(): Runtime {
  checkSystem();
  if (runtime.isLocal(OWN_ADDRESSES[4])) return runtime;
  const dial: Runtime["dial"] = (address, ...rest) =>
    isInBlock(parseAddress(address), PUBLIC_BLOCK) ? Promise.reject(standsForNoName()) : runtime.dial(address, ...rest);
  return { ...runtime, dial };
}

/** If the boundary cannot be made, it throws and the command has not run. */
export async function startIsolated(command: string[], isolation: Isolation): Promise<Isolated> {
  const { url, login, engine, settings } = isolation;
  const { publish = [] } = settings.run;
  const ownNames = namesIn(innerHosts());
  const carried = carriedPorts(engine.state.config, ownNames);
  const looped = publish.find((port) => carried.some((other) => other.port === port));
  if (looped) throw badOption("publish", `a rule already carries port ${looped} the other way`);
  const published = new Published();
  await published.listen(publish);

  const programs = findPrograms();
  const { helper, view, input } = await startSandbox({ command, settings, programs });
  const stopWatching = watchMounts(view.fragile);
  const capture = await helper.ask("capture", programs);
  const network = new InnerNetwork(helper, engine, { captured: capture.families, login });
  await network.open(url, carried).catch((error) => {
    throw whyNoListener(error);
  });
  published.open(helper);
  const unprivileged = (
    words: string[],
  ): string[] => [...programs.setpriv ? [programs.setpriv, ...DROP_CAPABILITIES] : [], ...words];
  const outputOf = (words: string[]): Promise<unknown> => helper.ask("outputOf", unprivileged(words));
  [...warnOfBunPreload(), ...view.notes, ...await warnOfGit(settings.run, { view, outputOf })].forEach(say);
  if (capture.problem) say(`warning: ${whatIsNotCaptured(capture)}`);
  await stderr.flush();

  let [hasLeftovers, hasFailed] = [false, false];
  const ended = helper.ask("run", {
    command: unprivileged(command),
    env: {
      ...isolation.environment({
        ownHosts: [...Object.values(OWN_ADDRESSES), ...ownNames.keys()],
        isCaptured: capture.families.length > 0,
      }),
      // It may be hidden, or be the working directory, which has to stay in sight.
      ...["read", "none"].includes(view.accessTo(realpathSync(tmpdir()))) &&
        without({ TMPDIR: "/var/tmp" }, settings.run.hideEnv),
    },
    cwd: process.cwd(),
    privateFolder: privateRunFolder(),
    input,
  }).then((ending): Ending => {
    [hasLeftovers, hasFailed] = [ending.hasLeftovers, ending.status !== 0];
    return { status: Number(ending.status) & 0xff, signal: ending.signal };
  }).catch(() => {
    say("the helper inside has ended, and the command with it");
    return { status: 1 };
  });
  return {
    ended: ended.finally(reclaimTerminal),
    kill: (signal) => void helper.ask("signal", signal).catch(ignore),
    async reload(after, apply) {
      checkReload(view, { before: settings, after });
      apply();
      await network.carry(carriedPorts(engine.state.config, ownNames).filter(({ port }) => !publish.includes(port)));
    },
    findOwners: (ends) => helper.ask("findOwners", ends.map((end) => ({ port: end.remote.port, to: dialledBy(end) }))),
    async close({ isSending, hasUndelivered, isImpatient }) {
      const isOver = (): boolean => engine.connections.size === 0;
      if (hasLeftovers) await flush({ isOver, isHeldUp: isSending, isImpatient });
      const unrecorded = await reconcile(helper, { network, capture, published: publish });
      await flush({ isOver, isHeldUp: hasUndelivered, isImpatient });
      if (hasLeftovers) unrecorded.notes.push("the command left processes running, which have been ended");
      if (hasFailed) unrecorded.notes.push(...await portsHeldInVain(carried));
      await helper.end();
      stopWatching();
      reclaimTerminal();
      await published.close(isImpatient);
      return unrecorded;
    },
  };
}
