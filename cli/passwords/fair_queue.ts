import { ProxyError } from "../../mod.ts";

const MAX_WAITING = 256;
const MAX_WAITING_PER_CLIENT = 32;

/** Runs jobs one at a time. Clients take turns, so that one client's flood delays another's login by one job. */
export class FairQueue {
  /** In the order of their turns. */
  readonly #byClient = new Map<string, (() => Promise<void>)[]>();
  #waiting = 0;

  run<T>(client: string, job: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const jobs = this.#byClient.get(client) ?? [];
      if (this.#waiting === MAX_WAITING || jobs.length === MAX_WAITING_PER_CLIENT) {
        throw new ProxyError("connection_limit_reached", "too many logins are waiting to be checked");
      }
      jobs.push(() => Promise.resolve().then(job).then(resolve, reject));
      this.#byClient.set(client, jobs);
      if (++this.#waiting === 1) this.#work();
    });
  }

  async #work(): Promise<void> {
    while (this.#waiting > 0) {
      const [client, jobs] = this.#byClient.entries().next().value!;
      await jobs.shift()!();
      this.#waiting--;
      this.#byClient.delete(client);
      if (jobs.length > 0) this.#byClient.set(client, jobs);
    }
  }
}
