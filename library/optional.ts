// What the optional packages add to a start.

import { checkKerberos } from "../adapters/kerberos.ts";
import { findQuickJs, loadPac } from "../adapters/pac/sandbox.ts";
import { badOption } from "../core/errors.ts";
import type { Network } from "../core/network.ts";
import type { Config } from "../core/options/config.ts";
import type { Engine } from "../core/server/engine.ts";

/** Throws if the settings need a package that is not installed. */
export function checkPackages({ logins, settings }: Config, network: Network): void {
  checkKerberos(logins.scheme);
  if (settings.pac && network.loadPac === loadPac) findQuickJs();
}

/** A PAC file that cannot be used is a bad option. A URL may work later, so nothing waits for that. */
export async function checkPacFile({ state: { pac, config } }: Engine): Promise<void> {
  const source = config.settings.pac;
  if (!source || "url" in source) return;
  await pac.tried;
  if (pac.problem) throw badOption("pac", `${source.name} cannot be used: ${pac.problem}`);
}
