import process from "node:process";

/** Seeded and quick, unless `npm run fuzz` or `npm run simulate` asks for more. */
export function runs(usual) {
  const { RUNS, SEED = "20261220", LIMIT_SECONDS } = process.env;
  return {
    numRuns: Number(RUNS ?? usual),
    seed: Number(SEED),
    ...LIMIT_SECONDS && { interruptAfterTimeLimit: LIMIT_SECONDS * 1000 },
  };
}

export const LONG = { timeout: 2 ** 31 - 1 };
