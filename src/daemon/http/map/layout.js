// Places routers so that distances on the page follow hops in the domain, by stochastic gradient
// descent on their stress (Zheng, Pawar and Goodman, 2018). One domain always gets one picture.

import { farEnd } from "./model.js";

/** @import { Domain } from "./model.js" */

const ROUNDS = 30;
/** Between any two routers, in hops. */
const LEAST_GAP = 0.5;
/** The pairs that are corrected in all, which bounds the time for a large domain. */
const MOST_STEPS = 2e7;

/** @param {Domain} domain @returns {Uint16Array} a square of hop counts */
function distances(domain) {
  const routers = [...domain.routers.values()];
  const [count, numbers] = [routers.length, new Map(routers.map((router, number) => [router, number]))];
  const neighbors = routers.map((router) => router.links.map((link) => numbers.get(farEnd(link, router)) ?? 0));
  const all = new Uint16Array(count * count);
  let longest = 1;
  for (let start = 0; start < count; start++) {
    const [row, queue] = [all.subarray(start * count), [start]];
    for (const here of queue) {
      for (const next of neighbors[here]) {
        if (next === start || row[next]) continue;
        row[next] = row[here] + 1;
        longest = Math.max(longest, row[next]);
        queue.push(next);
      }
    }
  }
  // Parts that no link joins stand a little apart.
  return all.map((hops) => hops || longest + 1);
}

/** Routers with the same neighbours would hide each other. @param {Float64Array} xs @param {Float64Array} ys */
function keepApart(xs, ys) {
  for (let round = 0; round < Math.min(ROUNDS, MOST_STEPS / xs.length ** 2); round++) {
    for (let a = 0; a < xs.length; a++) {
      for (let b = 0; b < a; b++) {
        const [dx, dy] = [xs[a] - xs[b], ys[a] - ys[b]];
        const square = dx * dx + dy * dy;
        if (!square || square >= LEAST_GAP ** 2) continue;
        const push = (LEAST_GAP / Math.sqrt(square) - 1) / 2;
        xs[a] += push * dx;
        ys[a] += push * dy;
        xs[b] -= push * dx;
        ys[b] -= push * dy;
      }
    }
  }
}

/** Sets each router's x and y, in hops. @param {Domain} domain */
export function layOut(domain) {
  const routers = [...domain.routers.values()];
  const [count, hops] = [routers.length, distances(domain)];
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const [xs, ys] = [0, 1].map(() => Float64Array.from(routers, random));
  const longest = hops.reduce((most, next) => Math.max(most, next), 1);
  const steps = Math.min(Math.max(count * count, 2000), MOST_STEPS / ROUNDS);
  for (let round = 0; round < ROUNDS; round++) {
    const pace = longest ** 2 * (0.02 / longest ** 2) ** (round / (ROUNDS - 1));
    for (let step = 0; step < steps; step++) {
      const [a, b] = [Math.floor(random() * count), Math.floor(random() * count)];
      const [wanted, dx, dy] = [hops[a * count + b], xs[a] - xs[b], ys[a] - ys[b]];
      const length = Math.sqrt(dx * dx + dy * dy);
      if (!length) continue;
      const pull = (Math.min(1, pace / (wanted * wanted)) * (length - wanted)) / (2 * length);
      xs[a] -= pull * dx;
      ys[a] -= pull * dy;
      xs[b] += pull * dx;
      ys[b] += pull * dy;
    }
  }
  keepApart(xs, ys);
  // The long axis lies across the page.
  const [midX, midY] = [xs, ys].map((all) => all.reduce((sum, at) => sum + at, 0) / count);
  let [spread, skew] = [0, 0];
  for (let at = 0; at < count; at++) {
    spread += (xs[at] - midX) ** 2 - (ys[at] - midY) ** 2;
    skew += 2 * (xs[at] - midX) * (ys[at] - midY);
  }
  const angle = Math.atan2(skew, spread) / 2;
  routers.forEach((router, at) => {
    router.x = (xs[at] - midX) * Math.cos(angle) + (ys[at] - midY) * Math.sin(angle);
    router.y = (ys[at] - midY) * Math.cos(angle) - (xs[at] - midX) * Math.sin(angle);
  });
}
