// test.ts SUITE [WORD...]: runs the jobs whose names have those words, a few at a time.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { availableParallelism } from "node:os";
import { delimiter } from "node:path";
import process from "node:process";
import { OLDEST } from "../adapters/versions.ts";
import { fetchDebianReleases } from "./debian.ts";
import {
  BINARIES,
  cleanEnvironment,
  fetchKerberos,
  fetchRuntime,
  fetchWindowsNode,
  ROOT,
  type RuntimeName,
  versionOf,
} from "./runtimes.ts";

const JOB_TIMEOUT_MS = 1_200_000;
const RUNTIMES = Object.keys(BINARIES) as RuntimeName[];
const CURRENT = RUNTIMES.filter((name) => name !== "node20");
const NODE_TEST = ["--test", "--test-reporter=spec"];
/** Other people's programs may ignore the proxy, so they get a network that has nothing else. */
const ONLY_LOOPBACK = ["bwrap", "--dev-bind", "/", "/", "--unshare-net", "--die-with-parent"];

const RUNNERS: Record<RuntimeName, { args: string[]; passed: RegExp }> = {
  node20: { args: ["--import", "tsx", ...NODE_TEST], passed: /^ℹ pass (\d+)/m },
  node24: { args: NODE_TEST, passed: /^ℹ pass (\d+)/m },
  deno: { args: ["test", "--allow-all", "--no-check", "--v8-flags=--expose-gc"], passed: / passed \((\d+) steps\)/ },
  bun: { args: ["test"], passed: /^ *(\d+) pass$/m },
};

interface Job {
  name: string;
  runner: RuntimeName;
  folder: string;
  /** For a suite that starts the CLI: on which runtime. */
  subject?: RuntimeName;
  /** Gives another version of the runner. */
  binary?(): string;
}

const wireOn = (runner: RuntimeName): Job => ({ name: `wire on ${runner}`, runner, folder: "wire" });
const onEach = (folder: string, subjects = RUNTIMES): Job[] =>
  subjects.map((subject) => ({ name: `${folder} on ${subject}`, runner: "node24", folder, subject }));

const SUITES: Record<string, Job[]> = {
  main: [
    ...CURRENT.map(wireOn),
    ...onEach("cli", CURRENT),
    { name: "properties and simulation", runner: "node24", folder: "property" },
    { name: "core in memory", runner: "node24", folder: "core" },
  ],
  interop: [
    ...onEach("interop"),
    ...RUNTIMES.map((runner) => ({ name: `embedded on ${runner}`, runner, folder: "embedded" })),
    ...(["deno", "bun"] as const).flatMap((runner) =>
      ["core", "property"].map((folder) => ({ name: `${folder} in memory on ${runner}`, runner, folder }))
    ),
    { name: "the one file under Wine", runner: "node24", folder: "wine" },
  ],
  oldest: [
    ...([["Node", "node20"], ["Deno", "deno"], ["Bun", "bun"]] as const).map(([name, runner]) => ({
      name: `wire on ${name} ${OLDEST[name]}`,
      runner,
      folder: "wire",
      binary: () => fetchRuntime(name, OLDEST[name]),
    })),
    wireOn("node20"),
    ...onEach("cli", ["node20"]),
    { name: "refusals on older runtimes", runner: "node24", folder: "too_old" },
  ],
  package: [{ name: "packages and docs", runner: "node24", folder: "package" }],
};

let passed = 0;
let failed = 0;

async function run({ name, runner, folder, subject, binary }: Job): Promise<void> {
  const files = readdirSync(`test/${folder}`).filter((file) => file.endsWith(".test.ts"));
  const startedAt = Date.now();
  const [program, ...args] = [
    ...["interop", "wine"].includes(folder) ? ONLY_LOOPBACK : [],
    binary?.() ?? BINARIES[runner],
    ...RUNNERS[runner].args,
    ...files.map((file) => `./test/${folder}/${file}`),
  ];
  const child = spawn(program, args, {
    // Debian keeps daemons outside an ordinary user's PATH.
    // Freed memory is overwritten, so that a runtime which still uses it fails every time.
    env: {
      ...cleanEnvironment(),
      MALLOC_PERTURB_: runner === "deno" ? "85" : undefined,
      NODE_COMPILE_CACHE: `${ROOT}node_modules/.cache/compiled`,
      RUNTIME: subject,
      PATH: `${process.env.PATH}${delimiter}/usr/sbin`,
    },
    stdio: ["ignore", "pipe", "pipe"],
    timeout: JOB_TIMEOUT_MS,
  });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.setEncoding("utf8").on("data", (text) => output += text);
  const [status] = await once(child, "close");
  const count = Number(RUNNERS[runner].passed.exec(output)?.[1] ?? 0);
  const isGreen = status === 0 && count > 0;
  passed += count;
  if (!isGreen) {
    failed++;
    console.log(output);
  }
  console.log(
    `${isGreen ? "ok    " : "FAILED"}  ${name}: ${count} passed in ${Math.round((Date.now() - startedAt) / 1000)} s`,
  );
}

console.log(RUNTIMES.map((runtime) => `${runtime} ${versionOf(runtime)}`).join(", "));
const [suite, ...words] = process.argv.slice(2);
if (suite === "interop") {
  fetchKerberos();
  fetchDebianReleases();
  fetchWindowsNode();
}
const queue = SUITES[suite].filter(({ name }) => words.every((word) => name.includes(word)));
// The main suite's jobs spend a third of their time waiting for timers.
const jobsAtOnce = Math.min(availableParallelism() * (suite === "main" ? 2 : 1), 4);
await Promise.all(Array.from({ length: jobsAtOnce }, async () => {
  while (queue.length > 0) await run(queue.shift()!);
}));
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed > 0 || passed === 0 ? 1 : 0;
