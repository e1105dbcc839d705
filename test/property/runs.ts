import process from "node:process";

/** Seeded and quick, unless `npm run fuzz` or `npm run simulate` asks for more. */
export function runs(usual) {
  const { RUNS, SEED = "20261220", SECONDS } = process.env;
  return {
    numRuns: Number(RUNS ?? usual),
    seed: Number(SEED),
    ...SECONDS && { interruptAfterTimeLimit: SECONDS * 1000 },
  };
}

export const LONG = { timeout: 2 ** 31 - 1 };
