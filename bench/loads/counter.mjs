// Loaded before a proxy on Node. At each SIGUSR2, it prints how much of everything has been made so far.

import { createHook } from "node:async_hooks";
import { EventEmitter } from "node:events";
import process from "node:process";
import { promiseHooks } from "node:v8";

const counts = { "Promises": 0, "Closures": 0, "Timers": 0, "AbortControllers": 0, "Listeners": 0 };
// The proxy's own file is rewritten to add to this.
globalThis.counts = counts;

promiseHooks.onInit(() => counts.Promises++);
createHook({ init: (_, type) => counts.Timers += Number(type === "Timeout" || type === "Immediate") }).enable();
globalThis.AbortController = class extends AbortController {
  constructor() {
    super();
    counts.AbortControllers++;
  }
};
for (const [owner, name] of [[EventTarget.prototype, "addEventListener"], [EventEmitter.prototype, "on"]]) {
  const listen = owner[name];
  owner[name] = function (...args) {
    counts.Listeners++;
    return listen.apply(this, args);
  };
}

process.on("SIGUSR2", () => {
  console.log(JSON.stringify({ ...counts, "Event-loop turns": performance.nodeTiming.uvMetricsInfo.loopCount }));
});
