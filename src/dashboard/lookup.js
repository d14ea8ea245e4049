// The Lookup view: the path that a lookup takes, and the contact records that led it.

import { Problem, ask } from './api.js'
import { Diagram, openLevels } from './diagram.js'
import { html, link, show } from './dom.js'
import { count, duration, short, some } from './format.js'
import { WorldMap } from './map.js'
import { ancestry, stepsOf } from './tree.js'
import { bar, button, card, code, empty, field, form, heading, legend, notice, sentence, table, tag } from './widgets.js'

/**
 * @typedef {{address: string, domain: string, stored_at: string, age: number, disabled?: boolean}} Address
 * @typedef {{domain: string, history?: number, fields: {subdomain: string, pointer: boolean, addresses: Address[]}[]}} ContactRecord
 * @typedef {{handle: string, from: string, limit: string}} Question
 * @typedef {object} Result
 * @property {Question} question
 * @property {Address[]} addresses
 * @property {string[]} unreachable
 * @property {import('./tree.js').Step[]} steps
 * @property {ContactRecord[] | Problem} records
 */

const KEPT_RESULTS = 4
const MAX_ROWS = 100

/** @type {[label: string, question: Question][]} */
const DEMO_QUESTIONS = [
  ['A printer at rest', { handle: 'printer', from: 'tokyo', limit: '1' }],
  ['A commuter’s laptop', { handle: 'laptop', from: 'new-york', limit: '1' }],
  ['The three nearest mirrors', { handle: 'mirror', from: 'cairo', limit: '3' }],
  ['A plane', { handle: 'plane', from: 'lagos', limit: '1' }]
]

const STEP_NAMES = { start: 'start', up: 'up', down: 'pointer', hit: 'cache hit', miss: 'cache miss' }

/**
 * @param {Question} question
 * @param {AbortSignal} signal
 * @returns {Promise<Result>}
 */
async function trace (question, signal) {
  const { handle, from, limit } = question
  // A browser would resolve these as parts of the path, and so ask another route.
  if (/^\.\.?$/.test(handle)) throw new Problem({ status: 400, code: 'invalid_handle', detail: 'a handle cannot be `.` or `..`' })
  const route = `objects/${encodeURIComponent(handle)}`
  const { addresses = [], visited = [], unreachable = [] } =
    await ask(route, { parameters: { from, limit, trace: 'true' }, signal }).catch((error) => {
      if (Problem.of(error).details.code !== 'not_found') throw error
      return error.details
    })
  const records = await ask(`${route}/records`, { signal }).then((answer) => answer.records, Problem.of)
  const keepers = addresses.map((/** @type {Address} */ address) => address.stored_at)
  return { question, addresses, unreachable, records, steps: stepsOf(visited, keepers) }
}

/** @type {import('./main.js').ViewMaker} */
export function lookup (cluster, signal) {
  const [map, diagram] = [new WorldMap(signal), new Diagram(signal)]
  const handle = field('Handle', { required: true, placeholder: 'An object’s name' })
  const from = field('From', { placeholder: 'Your own leaf' })
  const limit = html('input', { type: 'number', min: 1, value: 1, required: true })
  const [answer, records] = [html('div', { 'aria-live': 'polite' }), html('div')]
  const submit = html('button', { class: 'primary' }, 'Look up')
  /** @type {Result[]} The latest answers to one question, oldest first. */
  let results = []
  let asking = new AbortController()

  const question = () => ({ handle: handle.input.value, from: from.input.value.trim(), limit: limit.value })
  const repeats = () => JSON.stringify(results.at(-1)?.question) === JSON.stringify(question())
  const relabel = () => show(submit, repeats() ? 'Ask again' : 'Look up')
  const fill = (/** @type {Question} */ given) => {
    [handle.input.value, from.input.value, limit.value] = [given.handle, given.from, given.limit]
  }

  async function run () {
    asking.abort()
    asking = new AbortController()
    const mine = AbortSignal.any([signal, asking.signal])
    const earlier = repeats() ? results.slice(1 - KEPT_RESULTS) : []
    history.replaceState(null, '', link('lookup', question()))
    if (earlier.length === 0) show(answer, empty('Asking…'))
    const outcome = await trace(question(), mine).catch(Problem.of)
    if (mine.aborted) return
    results = outcome instanceof Problem ? [] : [...earlier, outcome]
    show(answer, outcome instanceof Problem ? notice('bad', sentence(outcome.message)) : explain(outcome, results))
    relabel()
    refresh()
  }

  function refresh () {
    const result = results.at(-1)
    show(records, result ? recordTable(result.records) : empty('Each node that knows of the object will be listed here.'))
    draw(cluster.tree, result, diagram, map)
  }

  from.suggest(cluster.tree.root.leaves.map((leaf) => leaf.name))
  ask('updates', { signal }).then(({ updates }) =>
    handle.suggest([...new Set(/** @type {import('./api.js').Update[]} */ (updates).map((update) => update.handle))].sort()), Problem.of)
  const examples = cluster.status.demo && html('div', { class: 'examples' }, 'Try',
    DEMO_QUESTIONS.map(([label, example]) => button(label, () => {
      fill(example)
      run()
    }, 'chip')))
  const controls = form(run,
    html('div', { class: 'fields' }, handle.element, from.element, html('label', { class: 'narrow' }, 'Addresses', limit), submit), examples)
  controls.className = 'card padded'
  controls.addEventListener('input', relabel)

  const key = legend([['path', 'moving'], ['cached reference', 'cache'], ['contact record', 'ring'], ['keeps the address', 'good']])
  const element = html('div', { class: 'stack' },
    heading('Lookup', 'A lookup climbs from its leaf until a node knows the object, then follows pointers down. Nodes remember where it ended.'),
    controls,
    html('div', { class: 'columns wide-left' },
      html('div', { class: 'stack' }, card('Path', key, diagram.element), card('Contact records', 'a node with a short history of moves keeps the address itself', records)),
      html('div', { class: 'stack first-on-phone' }, card('Answer', null, answer), card('Map', null, map.element))))
  return {
    element,
    refresh,
    go (state) {
      const usual = cluster.status.demo && !state.has('handle') ? DEMO_QUESTIONS[0][1] : { handle: '', from: '' }
      fill({ handle: state.get('handle') ?? usual.handle, from: state.get('from') ?? usual.from, limit: state.get('limit') ?? '1' })
      results = []
      show(answer, empty('Name an object and press Look up. Then ask again, and see the path shrink.'))
      relabel()
      refresh()
      if (state.get('handle')) run()
    }
  }
}

/**
 * @param {import('./tree.js').Tree} tree
 * @param {Result | undefined} result
 * @param {Diagram} diagram
 * @param {WorldMap} map
 */
function draw (tree, result, diagram, map) {
  const { steps = [], addresses = [], records = [] } = result ?? {}
  const knowing = tree.all(records instanceof Problem ? [] : records.map((record) => record.domain))
  const keepers = tree.all(addresses.map((address) => address.stored_at))
  const found = tree.all(addresses.map((address) => address.domain))
  const visited = tree.all(steps.map((step) => step.domain))
  const needed = new Set([...visited, ...found].flatMap(ancestry))
  const open = result ? new Set([tree.root, ...[...needed].flatMap((domain) => domain.parent ?? [])]) : openLevels(tree.root, 12)
  const tone = (/** @type {import('./tree.js').Domain} */ domain) =>
    keepers.includes(domain) ? 'keeper' : knowing.includes(domain) ? 'knowing' : needed.has(domain) || !result ? '' : 'faint'
  diagram.draw({ root: tree.root, open, needed, tone, steps, fan: result ? 6 : 24, row: 28 })
  const [start] = visited
  map.draw({
    leaves: tree.root.leaves,
    framed: found.length > 0 ? [...found, ...start?.leaves ?? []] : tree.root.leaves,
    tone: (leaf) => found.includes(leaf) ? 'chosen' : leaf === start ? 'moving' : 'faint',
    lines: start ? found.map((leaf) => [start, leaf]) : []
  })
}

/**
 * @param {Result} result
 * @param {Result[]} results
 */
function explain ({ question, addresses, unreachable, steps }, results) {
  const longest = Math.max(...results.map((each) => each.steps.length))
  const usedCache = (/** @type {Result} */ each) => each.steps.some((step) => step.kind === 'hit')
  return html('div', { class: 'padded answer' },
    addresses.length === 0 && notice('warn', code(question.handle), ' has no address anywhere. Check its spelling, or add one with ', code('worldtree insert'), '.'),
    unreachable.length > 0 && notice('warn', `There may be nearer addresses: ${some(unreachable.map(short))} did not answer.`),
    addresses.slice(0, MAX_ROWS).map(({ address, domain, stored_at: keeper, age }) => html('div', { class: 'address' },
      code(address),
      html('p', { class: 'muted' }, `in ${short(domain)} for ${duration(age)} `,
        keeper !== domain && tag(`stable location: ${short(keeper)}`, 'good')))),
    html('div', { class: 'asks' }, results.map((each, index) => [
      html('span', { class: 'muted' }, index === results.length - 1 ? 'This time' : 'Before'),
      bar([[each.steps.length, usedCache(each) ? 'cache' : 'moving']], longest),
      html('b', {}, count(each.steps.length, 'node'))
    ])),
    html('ol', { class: 'steps' }, steps.slice(0, MAX_ROWS).map(({ domain, kind }) =>
      html('li', {}, html('span', { title: domain }, short(domain)), tag(STEP_NAMES[kind], { hit: 'cache', miss: 'warn' }[String(kind)])))))
}

/** @param {Result['records']} records */
function recordTable (records) {
  if (records instanceof Problem) return notice('warn', sentence(records.message))
  if (records.length === 0) return empty('No node has a record of this object.')
  const rows = records.flatMap(({ domain, history, fields }) => fields.map(({ subdomain, pointer, addresses }, index) => [
    index === 0 && html('b', { title: domain }, short(domain)),
    subdomain === domain ? '' : short(subdomain),
    pointer
      ? html('span', { class: 'muted' }, 'forwarding pointer')
      : addresses.map(({ address, disabled }) => html('div', {}, code(address), ' ', disabled && tag('disabled', 'warn'))),
    index === 0 && history !== undefined && duration(history)
  ]))
  return [
    table(['Node', 'For', 'Holds', '>History'], rows.slice(0, MAX_ROWS)),
    rows.length > MAX_ROWS && empty(code('worldtree records'), ` lists all ${rows.length} fields.`)
  ]
}
