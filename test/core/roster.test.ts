import fc from "fast-check";
import { Roster } from "../../core/roster.ts";
import { assertEquals } from "../support/assert.ts";
import { test } from "../support/test.ts";

test("a roster keeps its members in order, whichever of them leave", () => {
  const steps = fc.array(fc.option(fc.nat(), { freq: 2 }), { maxLength: 40 });
  fc.assert(
    fc.property(steps, (leavers) => {
      const roster = new Roster();
      const places = [];
      for (const [member, leaver] of leavers.entries()) {
        if (leaver === null || places.length === 0) places.push(roster.add(member));
        else roster.remove(places.splice(leaver % places.length, 1)[0]);
        assertEquals([[...roster], roster.size], [places.map(({ member }) => member), places.length]);
      }
    }),
    { seed: 1 },
  );
});
