// The proxy without a listener, on one runtime. `serve` and `createProxy` are both made of this.

import { withFilesRead } from "../adapters/files.ts";
import { networkOf } from "../adapters/network.ts";
import type { Runtime } from "../adapters/runtime.ts";
import { checkCertificate, checkCredentials } from "../adapters/tls/check.ts";
import { requireVersionFor } from "../adapters/versions.ts";
import type { Network } from "../core/network.ts";
import { compile, type Config } from "../core/options/config.ts";
import { ownPorts } from "../core/options/listening.ts";
import { naming } from "../core/options/table.ts";
import type { Endpoint } from "../core/options/values.ts";
import { controlsOf, type ProxyControls } from "../core/proxy.ts";
import { Engine } from "../core/server/engine.ts";
import { checkPackages } from "./optional.ts";

/** Reads the files and checks everything that can be checked without listening. */
export function compileOn(runtime: Runtime, options: object, network: Network = networkOf(runtime)): Config {
  const config = compile(withFilesRead(options), network);
  checkVersion(config);
  checkPackages(config, network);
  for (const name of ["tlsCert", "tlsClientCa", "upstreamCa"] as const) {
    const pem = config.settings[name];
    if (pem) naming(name, () => checkCertificate(pem));
  }
  if (config.tls) checkCredentials(config.tls);
  return config;
}

function checkVersion({ tls, settings, everyone, profiles }: Config): void {
  const upstreams = [everyone, ...profiles.values()].flatMap(({ upstreams }) => upstreams);
  requireVersionFor("a proxy");
  if (tls || upstreams.some(({ protocol }) => protocol === "https")) requireVersionFor("TLS");
  if (settings.http2) requireVersionFor("HTTP/2");
}

/** `configure` checks the options, at the start and at each update. No tunnel can reach a port that `bound` gives. */
export function partsOn<Options extends object>(
  runtime: Runtime,
  options: Options,
  { configure, bound, network = networkOf(runtime) }: {
    configure(options: Options): Config;
    bound(port: number): readonly Endpoint[];
    network?: Network;
  },
): { engine: Engine; controls: ProxyControls<Options> } {
  const isOwnPort = ownPorts(bound, runtime.isLocal);
  const engine = new Engine(configure(options), network, { isOwnPort, sharesTimer: true });
  return { engine, controls: controlsOf(engine, options, configure) };
}
