// `run --isolate`, from the outside: make the sandbox, serve its network, and run the command in it.

import { realpathSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import { runtime } from "../../../adapters/current.ts";
import type { Runtime } from "../../../adapters/runtime.ts";
import { ignore, messageOf, usageError } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import { parseAddress } from "../../../core/policy/address.ts";
import type { Engine } from "../../../core/server/engine.ts";
import { say } from "../../output/streams.ts";
import type { Gathered } from "../../settings/sources.ts";
import type { Child, ChildOptions, Ending } from "../../system/child.ts";
import { OWN_ADDRESS } from "../orders.ts";
import { type Misses, missesOf } from "./misses.ts";
import { isInBlock, PUBLIC_BLOCK, standsForNoName } from "./names.ts";
import { InnerNetwork } from "./network.ts";
import { carriedPorts } from "./ports.ts";
import { Published } from "./publish.ts";
import { startSandbox } from "./sandbox/bubblewrap.ts";
import { innerHosts, namesIn } from "./sandbox/etc.ts";
import { watchCovers } from "./sandbox/lost_covers.ts";
import { checkReload } from "./sandbox/own_files.ts";
import { privateRunFolder } from "./sandbox/run_folder.ts";
import { checkSystem, findPrograms } from "./sandbox/system.ts";
import { reclaimTerminal } from "./terminal.ts";

/** The helper needs a few capabilities, and the command none. */
const DROP_CAPABILITIES = ["--ambient-caps", "-all", "--inh-caps", "-all", "--bounding-set", "-all", "--"];

export interface Isolation {
  settings: Gathered;
  url: string;
  login?: Credentials;
  engine: Engine;
  /** `ownHosts` are the command's own, besides loopback. */
  environment(ownHosts: string[]): ChildOptions["env"];
}

export interface Isolated extends Child {
  /** Calls `apply`, unless the command could have had a hand in these settings. */
  reload(settings: Gathered, apply: () => void): Promise<void>;
  /** Ends all that the command left running. */
  close(): Promise<Misses>;
}

/** The runtime for the proxy of such a run. It dials no address that stands for a name, unless an outer run gave it. */
export function isolatingRuntime(): Runtime {
  checkSystem();
  if (runtime.isLocal(OWN_ADDRESS)) return runtime;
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
  if (looped) throw usageError(`\`publish\`: a rule already carries port ${looped} the other way`);
  const published = new Published();
  await published.listen(publish);

  const programs = findPrograms();
  const { helper, view, covers } = await startSandbox({ command, settings, programs });
  const stopWatching = watchCovers(covers);
  const capture = await helper.ask("capture", programs);
  const network = new InnerNetwork(helper, engine, { captured: capture.families, login });
  await network.open(url).catch((error) => {
    throw usageError(`--isolate could not listen inside, so the command was not run: ${messageOf(error)}`, error);
  });
  await network.carry(carried);
  published.open(helper);

  const ended = helper.ask("run", {
    command: [...programs.setpriv ? [programs.setpriv, ...DROP_CAPABILITIES] : [], ...command],
    env: {
      ...isolation.environment([OWN_ADDRESS, ...ownNames.keys()]),
      // It is the working folder, say, and has to stay in sight.
      ...settings.run.writable && view.accessTo(realpathSync(tmpdir())) === "read" && { TMPDIR: "/var/tmp" },
    },
    cwd: process.cwd(),
    privateFolder: privateRunFolder(),
  }).then(({ status, signal }): Ending => ({ status: Number(status) & 0xff, signal })).catch(() => {
    say("the helper inside has ended, and the command with it");
    return { status: 1 };
  });
  return {
    ended: ended.finally(() => (reclaimTerminal(), network.acceptLast())),
    kill: (signal) => void helper.ask("signal", signal).catch(ignore),
    async reload(after, apply) {
      checkReload(view, { before: settings, after });
      apply();
      await network.carry(carriedPorts(engine.state.config, ownNames).filter(({ port }) => !publish.includes(port)));
    },
    async close() {
      const misses = await missesOf(helper, { network, programs, published: publish, ...capture });
      await helper.end();
      stopWatching();
      reclaimTerminal();
      await published.close();
      return misses;
    },
  };
}
