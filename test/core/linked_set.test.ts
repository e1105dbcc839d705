import fc from "fast-check";
import { LinkedSet } from "../../core/linked_set.ts";
import { assertEquals } from "../support/assert.ts";
import { test } from "../support/test.ts";

test("a linked set keeps its members in order, whichever of them leave", () => {
  const steps = fc.array(fc.option(fc.nat(), { freq: 2 }), { maxLength: 40 });
  fc.assert(
    fc.property(steps, (leavers) => {
      const set = new LinkedSet();
      const places = [];
      for (const [member, leaver] of leavers.entries()) {
        if (leaver === null || places.length === 0) places.push(set.add(member));
        else set.remove(places.splice(leaver % places.length, 1)[0]);
        assertEquals([[...set], set.size], [places.map(({ member }) => member), places.length]);
      }
    }),
    { seed: 1 },
  );
});
