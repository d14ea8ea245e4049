// The Registry view: a console that runs a query once, or follows its result.

import { Problem, ask, now, pause, repeat, watch } from './api.js'
import { html, link, show } from './dom.js'
import { Editor } from './editor.js'
import { count } from './format.js'
import { asTable, asXml } from './results.js'
import { button, card, code, empty, field, form, heading, notice, sentence } from './widgets.js'

const RETRY_MS = 3000
/** The first example gathers every tuple. On a host with more, opening the view should not cost that. */
const MAX_TUPLES_UNASKED = 10_000

const EXAMPLES = Object.entries({
  Tuples: '(: The hundred nearest tuples, with their state and time left :)\n/tupleset/tuple[position() <= 100]',
  'Count by type': `for $tuple in /tupleset/tuple
group by $type := string($tuple/@type)
order by count($tuple) descending
return <type name="{$type}" tuples="{count($tuple)}"/>`,
  Hosts: `for $host in /tupleset/tuple[@type = "worldtree:host"]/content/host
return <host>{$host/(@name, @version, @cpus), attribute load {$host/load/@one}}</host>`
})

const DEMO_EXAMPLES = Object.entries({
  'Least loaded': `for $load in /tupleset/tuple[@type = "load"]/content/load
order by number($load/@cpu)
return $load`,
  'Nearest storage': `for $tuple in /tupleset/tuple[content/service/@kind = "storage"]
return <storage link="{$tuple/@link}" km="{round(wt:distance($tuple/@domain))}">{
  $tuple/content/service/@terabytes
}</storage>`,
  'Ask the location service': 'wt:lookup("plane")'
})

/** @type {import('./main.js').ViewMaker} */
export function registry (cluster, signal) {
  const editor = new Editor()
  const scope = field('Scope', { placeholder: cluster.tree.root.name })
  const from = field('Nearest to', { placeholder: 'Your own leaf' })
  const live = html('input', { type: 'checkbox', role: 'switch', checked: cluster.status.demo })
  const [error, output, tally] = [html('div', { role: 'alert' }), html('div', { class: 'results' }), html('span')]
  const formats = ['Table', 'XML'].map((name) => html('input', { type: 'radio', name: 'format', value: name, checked: name === 'Table' }))
  /** @type {{items: unknown[], time: number} | undefined} */
  let result
  let following = false
  let running = new AbortController()

  function draw () {
    show(tally, result && `${count(result.items.length, 'item')}${following ? ', live' : ''}`)
    if (!result) return
    if (result.items.length === 0) {
      const example = `worldtree publish FILE --in ${cluster.tree.root.leaves[0].name}`
      return show(output, empty(html('p', {}, 'Nothing matches. Widen the query or its scope, or add a tuple:'), code(example)))
    }
    show(output, formats[0].checked ? asTable(result.items, following ? now() : result.time) : asXml(result.items))
  }

  /**
   * @param {unknown[] | Problem} outcome
   * @param {string} query
   */
  function take (outcome, query) {
    const details = outcome instanceof Problem ? outcome.details : undefined
    if (editor.input.value === query) editor.mark(details?.line, details?.column)
    show(error, details && notice('bad',
      html('b', {}, details.line ? `${details.code} at line ${details.line}, column ${details.column}: ` : ''), sentence(details.detail)))
    result = outcome instanceof Problem ? undefined : { items: outcome, time: now() }
    if (!result) show(output, empty('No result. The message above says why.'))
    draw()
  }

  async function run () {
    running.abort()
    running = new AbortController()
    const [query, parameters] = [editor.input.value, { scope: scope.input.value.trim(), from: from.input.value.trim() }]
    const options = { body: query, parameters, signal: AbortSignal.any([signal, running.signal]) }
    history.replaceState(null, '', link('registry', { query, ...parameters }))
    ;[result, following] = [undefined, live.checked]
    show(output, empty('Running…'))
    draw()
    for await (const outcome of following ? follow(options) : [await ask('registry/query', options).catch(Problem.of)]) {
      if (!options.signal.aborted) take(outcome, query)
    }
  }

  scope.suggest([...cluster.tree.domains.keys()])
  from.suggest(cluster.tree.root.leaves.map((leaf) => leaf.name))
  const examples = [...EXAMPLES, ...cluster.status.demo ? DEMO_EXAMPLES : []].map(([label, query]) => button(label, () => {
    editor.set(query)
    run()
  }, 'chip'))
  const controls = form(run,
    html('div', { class: 'examples' }, 'Try', examples),
    editor.element,
    error,
    html('div', { class: 'fields' }, scope.element, from.element, html('label', { class: 'switch' }, live, 'Live'),
      html('button', { class: 'primary', 'aria-keyshortcuts': 'Control+Enter', title: 'Ctrl+Enter' }, 'Run')))
  controls.className = 'card padded'
  editor.input.addEventListener('keydown', (event) => {
    if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) controls.requestSubmit()
  })
  live.addEventListener('change', () => controls.requestSubmit())
  const format = html('span', { class: 'choice', role: 'radiogroup', 'aria-label': 'Format' },
    formats.map((input) => html('label', {}, input, input.value)))
  format.addEventListener('change', draw)
  repeat(1000, signal, () => {
    if (following && formats[0].checked) draw()
  })

  return {
    element: html('div', { class: 'stack' },
      heading('Registry', 'Providers publish tuples, which go unless they are renewed. XQuery reads any subtree as one document, nearest leaf first.'),
      controls,
      card('Result', [tally, format], output)),
    go (state) {
      editor.set(state.get('query') ?? EXAMPLES[0][1])
      scope.input.value = state.get('scope') ?? ''
      from.input.value = state.get('from') ?? ''
      // A query can make the registry contact providers, so one that came in a link waits for its reader.
      if (!state.has('query') && cluster.status.actors.tuple <= MAX_TUPLES_UNASKED) return void run()
      running.abort()
      result = undefined
      show(output, empty('Press Run to run this query.'))
      draw()
    }
  }
}

/**
 * Yields each result or problem of a watch. It connects again unless the request itself is at fault.
 * @param {import('./api.js').Options & {signal: AbortSignal}} options
 */
async function * follow (options) {
  while (!options.signal.aborted) {
    try {
      yield * watch('registry/watch', options)
    } catch (error) {
      const { status } = Problem.of(error).details
      yield error
      if (status >= 400 && status < 500 && status !== 429) return
    }
    await pause(RETRY_MS, options.signal)
  }
}
