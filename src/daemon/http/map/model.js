// The API's rows, and the domain that they make.

/**
 * @typedef {{ from: string, to: string, bit: number, "sub-domain": number, state: string,
 *   load: number?, bandwidth: number?, booked: number?, drops: number?, protection: string }} LinkRow
 * @typedef {{ name: string, "bfr-prefix": string? }} RouterRow
 * @typedef {{ router: string, rate: number?, lost: number? }} EgressRow
 * @typedef {{ name: string?, source: string, group: string, rd: string?, state: string,
 *   ingress: string[], rate: number?, egress: EgressRow[] }} Channel
 * @typedef {{ source: string, group: string, rd: string?, ingress: string, "sub-domain": number?,
 *   bits: number[], "second-bits"?: number[], hops: string? }} TreeRow
 * @typedef {{ name: string, prefix: string?, links: Link[], x: number, y: number }} Router
 * @typedef {{ ends: [Router, Router], rows: LinkRow[], state: string }} Link
 * @typedef {{ routers: Map<string, Router>, links: Link[] }} Domain
 * @typedef {{ from: Router, isSecond: boolean }} Crossing
 */

/** From best to worst. A link is shown in the worst state of its bits. */
const STATES = ["up", "flapping", "drained", "suspect", "poor", "unresolved", "one-sided", "clash", "down"];

/** @param {string} state @returns {"" | "doubtful" | "down"} */
export function severity(state) {
  const rank = STATES.indexOf(state);
  if (rank >= STATES.indexOf("unresolved")) return "down";
  return rank > 0 ? "doubtful" : "";
}

/** @param {RouterRow[]} routerRows @param {LinkRow[]} linkRows @returns {Domain} */
export function buildDomain(routerRows, linkRows) {
  /** @type {Map<string, Router>} */
  const routers = new Map();
  /** @param {string} name @param {string?} prefix */
  const routerOf = (name, prefix = null) => {
    const router = routers.get(name) ?? { name, prefix, links: [], x: 0, y: 0 };
    routers.set(name, router);
    return router;
  };
  routerRows.forEach((row) => routerOf(row.name, row["bfr-prefix"]));
  /** @type {Map<string, Link>} */
  const links = new Map();
  for (const row of linkRows) {
    const [near, far] = [row.from, row.to].sort();
    const key = JSON.stringify([near, far]);
    let link = links.get(key);
    if (!link) {
      link = { ends: [routerOf(near), routerOf(far)], rows: [], state: "up" };
      links.set(key, link);
      for (const end of link.ends) end.links.push(link);
    }
    link.rows.push(row);
    if (STATES.indexOf(row.state) > STATES.indexOf(link.state)) link.state = row.state;
  }
  return { routers, links: [...links.values()] };
}

/** @param {Link} link @param {Router} near */
export function farEnd(link, near) {
  return link.ends[0] === near ? link.ends[1] : link.ends[0];
}

/**
 * The links that trees cross, walked from each ingress, for both ends of a link may have its bit.
 * @param {Domain} domain @param {TreeRow[]} trees @returns {Map<Link, Crossing>}
 */
export function crossings(domain, trees) {
  /** @type {Map<Link, Crossing>} */
  const crossed = new Map();
  trees.forEach((tree, place) => {
    [tree.bits, tree["second-bits"] ?? []].forEach((list, copy) => {
      const [bits, ingress] = [new Set(list), domain.routers.get(tree.ingress)];
      const reached = new Set(ingress ? [ingress] : []);
      for (const from of reached) {
        for (const link of from.links) {
          const own = link.rows.filter((row) => row.from === from.name && row["sub-domain"] === tree["sub-domain"]);
          if (own.filter((row) => bits.delete(row.bit)).length === 0) continue;
          reached.add(farEnd(link, from));
          if (!crossed.has(link)) crossed.set(link, { from, isSecond: place + copy > 0 });
        }
      }
    });
  });
  return crossed;
}

/** @param {number?} bits */
export function rateText(bits) {
  if (bits === null) return "no rate yet";
  const [size, unit] = bits >= 1e9 ? [1e9, "G"] : bits >= 1e6 ? [1e6, "M"] : [1e3, "k"];
  return `${Number((bits / Number(size)).toPrecision(3))} ${unit}bit/s`;
}

/** The busier direction. @param {LinkRow[]} rows @returns {{ bits: number, share: number }} */
export function loadOf(rows) {
  return {
    bits: Math.max(0, ...rows.map((row) => row.load ?? 0)),
    share: Math.max(0, ...rows.map((row) => (row.bandwidth ? (row.load ?? 0) / row.bandwidth : 0))),
  };
}

/** @param {LinkRow[]} rows */
export function loadText(rows) {
  const { bits, share } = loadOf(rows);
  return share >= 0.005 ? `${rateText(bits)}, ${Math.round(100 * share)}%` : rateText(bits);
}

/** As the PCE writes a flow. @param {{ source: string, group: string, rd: string? }} flow */
export function flowText(flow) {
  return `(${flow.source},${flow.group})${flow.rd ? `@${flow.rd}` : ""}`;
}

/**
 * What a problem's sentence is about.
 * @param {Domain} domain @param {string} problem
 * @returns {{ routers: Router[], flow: { source: string, group: string, rd: string? }? }}
 */
export function placeOf(domain, problem) {
  const flow = /\(([^(), ]+),([^(), ]+)\)(?:@([\w.:]+\w))?/.exec(problem);
  const link = /link (\S+) - (\S+?)[,.:)]?(?:\s|$)/.exec(problem);
  // After the first sentence comes advice, whose "a" is no router.
  const words = link ? link.slice(1) : problem.split(". ")[0].split(/[\s,;`]+/).map((word) => word.replace(/[.:)]+$/, ""));
  const known = [...domain.routers.values()].filter((router) => words.includes(router.name) || words.includes(router.prefix ?? " "));
  const sure = known.filter((router) => link || router.name !== "a" || /(^|(at|to|from|with|of) )a\b/.test(problem));
  return { routers: sure, flow: flow && { source: flow[1], group: flow[2], rd: flow[3] ?? null } };
}
