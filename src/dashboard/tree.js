// The tree of domains, and what a lookup's path through it means.

import { short } from './format.js'

/**
 * @typedef {import('./api.js').Placement & {name: string, parent?: Domain, children: Domain[], leaves: Domain[]}} Domain
 * @typedef {{domain: string, kind: 'start' | 'up' | 'down' | 'hit' | 'miss', from?: string}} Step
 */

export class Tree {
  /** @param {import('./api.js').Placement[]} placements Parents first. */
  constructor (placements) {
    /** @type {Map<string, Domain>} */
    this.domains = new Map()
    for (const placement of placements) {
      const parent = this.domains.get(parentOf(placement.domain))
      const domain = { ...placement, name: short(placement.domain), parent, children: [], leaves: [] }
      parent?.children.push(domain)
      this.domains.set(domain.domain, domain)
    }
    const all = [...this.domains.values()]
    for (const leaf of all.filter((domain) => domain.children.length === 0)) {
      ancestry(leaf).forEach((domain) => domain.leaves.push(leaf))
    }
    this.root = all[0]
  }

  /** @param {string | null | undefined} path */
  get (path) {
    return this.domains.get(path ?? '')
  }

  /** @param {(string | undefined)[]} paths Those that an edit has removed are left out. */
  all (paths) {
    return paths.flatMap((path) => this.get(path) ?? [])
  }
}

/** @param {string} path */
const parentOf = (path) => path.slice(0, Math.max(0, path.lastIndexOf('/')))

/**
 * @param {string} outer
 * @param {string} inner
 */
export const contains = (outer, inner) => inner === outer || inner.startsWith(`${outer}/`)

/**
 * A domain and all above it, from the root down.
 * @param {Domain} domain
 * @returns {Domain[]}
 */
export const ancestry = (domain) => domain.parent ? [...ancestry(domain.parent), domain] : [domain]

/**
 * Tells how a lookup came to each node. A step along no edge of the tree followed a cached reference,
 * and that was a hit if it led to one of the addresses.
 * @param {string[]} visited
 * @param {string[]} keepers The nodes that keep the addresses found.
 * @returns {Step[]}
 */
export function stepsOf (visited, keepers) {
  let top = visited[0]
  return visited.map((domain, index) => {
    const parent = parentOf(domain)
    if (index === 0) return { domain, kind: 'start' }
    if (parentOf(top) === domain) {
      const from = top
      top = domain
      return { domain, kind: 'up', from }
    }
    if (visited.slice(0, index).includes(parent)) return { domain, kind: 'down', from: parent }
    const rest = visited.slice(index)
    const end = rest.findIndex((later) => !contains(domain, later))
    const led = rest.slice(0, end < 0 ? undefined : end).some((later) => keepers.includes(later))
    return { domain, kind: led ? 'hit' : 'miss', from: top }
  })
}
