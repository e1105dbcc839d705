// New tunnels through a Squid that wants NTLM. It shares a core with the load, and what logs in to it has the other.

import { readFileSync, writeFileSync } from "node:fs";
import { ROOT } from "../scripts/runtimes.ts";
import { LOAD_CORE, type Measure, rate } from "./measures.ts";
import { launch, type Product, PRODUCTS } from "./products.ts";

const CHECKER = "/usr/bin/ntlm_auth --helper-protocol=squid-2.5-ntlmssp --domain=CORP --username=ann --password=secret";

const SQUID: Product = {
  name: "Squid",
  command(port, scratch) {
    const config = readFileSync(`${ROOT}bench/peers/squid.conf`, "utf8").replace("@PORT@", String(port)).replace(
      "http_access allow localhost",
      `auth_param ntlm program ${CHECKER}\nacl known proxy_auth REQUIRED\nhttp_access allow known`,
    );
    writeFileSync(`${scratch}/ntlm.conf`, config);
    return ["taskset", "-c", LOAD_CORE, "squid", "-N", "-f", `${scratch}/ntlm.conf`];
  },
};

const CNTLM: Product = {
  name: "cntlm",
  command: (port, _, flags) =>
    `cntlm -f -c /dev/null -a NTLMv2 -d CORP -u ann -p secret -l 127.0.0.1:${port}`.split(" ").concat(flags),
};

/** Gives the rate, or the processor time that one tunnel takes of what logs in. */
export function withNtlm(by: "cntlm" | "Underpass", unit: "/s" | "µs"): Measure {
  return {
    unit,
    lowerIsBetter: unit === "µs",
    async measure({ runtime }, context) {
      const squid = await launch(SQUID, context.scratch);
      const upstream = `127.0.0.1:${squid.port}`;
      const front = await (by === "cntlm" ? launch(CNTLM, context.scratch, [upstream]) : launch(
        PRODUCTS.find((product) => product.runtime === runtime)!,
        context.scratch,
        ["--upstream", `http://CORP\\ann:secret@${upstream}`, "--upstream-auth", "ntlm"],
      ));
      const sample = await rate("setup", 4).measure(front, context).finally(() =>
        Promise.all([front.stop(), squid.stop()])
      );
      return unit === "/s" ? sample : { ...sample, value: 1e6 * sample.cpuSeconds / (sample.value * context.seconds) };
    },
  };
}
