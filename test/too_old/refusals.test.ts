import { describe } from "node:test";
import { BUNDLE, fetchRuntime } from "../../scripts/runtimes.ts";
import { assert } from "../support/assert.ts";
import { server } from "../support/certificates.ts";
import { execute, folder } from "../support/processes.ts";
import { test } from "../support/test.ts";

describe("runtimes that are too old", () => {
  for (
    const [name, version, canServe] of [["Deno", "2.6.8", true], ["Bun", "1.4.5", true], ["Bun", "1.1.45", false]]
  ) {
    test(`${name} ${version} warns, and refuses what is known to fail`, async (t) => {
      const command = [fetchRuntime(name, version), ...name === "Deno" ? ["run", "-A"] : [], BUNDLE, "--check"];
      const pem = folder(t).write("both.pem", server.cert + server.key);
      for (const flags of [[], ["--tls-cert", pem, "--tls-key", pem], ["--upstream", "https://a.test"], ["--http2"]]) {
        const { status, stderr } = await execute(t, [...command, ...flags]);
        const isRefused = status === 2 && new RegExp(`needs ${name} [\\d.]+ or later`).test(stderr);
        assert(
          stderr.includes(`${version} is not supported`) && (canServe && flags.length === 0 ? status === 0 : isRefused),
          stderr,
        );
      }
    }, { timeout: 300_000 });
  }
});
