// Shows the items of a query's result, as a table or as XML.

import { html } from './dom.js'
import { number, short, timeLeft } from './format.js'
import { code, empty, table, tag } from './widgets.js'
import { elementsIn, parse, pieces, textOf } from './xml.js'

/** @typedef {import('./xml.js').XmlElement} XmlElement */

// A page that draws more stops answering. The command line has no such limits.
const MAX_ITEMS = 200
const MAX_COLUMNS = 16
const MAX_CELL = 300
const MAX_XML = 200_000

/** @param {unknown} value */
const asText = (value) => typeof value === 'string' ? value : JSON.stringify(value)

/** @param {string} text */
const clip = (text) => text.length > MAX_CELL ? `${text.slice(0, MAX_CELL)}…` : text

/** @param {unknown} item */
const elementOf = (item) => typeof item === 'string' ? parse(item) : undefined

/** @param {XmlElement} tuple */
const keyOf = (tuple) => JSON.stringify(['link', 'ctx', 'domain'].map((name) => tuple.attributes.get(name)))

/**
 * The item that a row's button stands for.
 * @param {unknown[]} items
 * @param {string} key
 */
export const tupleOf = (items, key) => items.slice(0, MAX_ITEMS).find((item) => {
  const element = elementOf(item)
  return element && keyOf(element) === key
})

/** @param {string} what */
const cutShort = (what) => empty(`Only ${what} shown. `, code('worldtree query'), ' prints everything.')

/**
 * @param {unknown[]} items
 * @param {number} now The time against which tuples' deadlines are shown, in Unix seconds.
 */
export function asTable (items, now) {
  const shown = items.slice(0, MAX_ITEMS)
  const elements = shown.map(elementOf)
  const tuples = elements.flatMap((element) => element?.name === 'tuple' && element.attributes.has('TS3') ? [element] : [])
  return [
    tuples.length === shown.length ? tupleTable(tuples, now) : itemTable(shown.map((item, index) => cellsOf(item, elements[index]))),
    items.length > MAX_ITEMS && cutShort(`the first ${MAX_ITEMS} of ${number(items.length)} items are`)
  ]
}

/** @param {unknown[]} items */
export function asXml (items) {
  let room = MAX_XML
  const shown = items.slice(0, MAX_ITEMS).map(asText).flatMap((text) => {
    const fitting = text.slice(0, Math.max(0, room))
    room -= text.length
    return fitting ? [fitting] : []
  })
  const coloured = (/** @type {string} */ text) =>
    parse(text) ? pieces(text, true).map(([kind, piece]) => kind ? html('span', { class: kind }, piece) : piece) : text
  return [
    html('pre', { class: 'xml' }, shown.map((text) => html('div', {}, coloured(text)))),
    (room < 0 || items.length > MAX_ITEMS) && cutShort('the start is')
  ]
}

/**
 * An element's attributes and children, or a map's entries, by column.
 * @param {unknown} item
 * @param {XmlElement | undefined} element
 * @returns {Map<string, string>}
 */
function cellsOf (item, element) {
  if (!element) {
    const isMap = typeof item === 'object' && item !== null && !Array.isArray(item)
    return new Map(isMap ? Object.entries(item).map(([key, value]) => [key, asText(value)]) : [['value', asText(item)]])
  }
  const cells = new Map([...element.attributes].filter(([name]) => !/^xmlns(:|$)/.test(name)))
  const children = elementsIn(element)
  for (const child of children) {
    cells.set(child.name, (cells.has(child.name) ? `${cells.get(child.name)}, ` : '') + summary(child))
  }
  if (cells.size === 0 || (children.length === 0 && textOf(element))) cells.set(element.name, textOf(element))
  return cells
}

/**
 * All that an element holds, on one line, with each value after its name.
 * @param {XmlElement} element
 * @returns {string}
 */
function summary ({ attributes, children }) {
  const named = [...attributes].filter(([name]) => !/^xmlns(:|$)/.test(name)).map(([name, value]) => `${name}=${value}`)
  const inner = children.map((child) => {
    if (typeof child === 'string') return child.trim()
    return child.attributes.size > 0 || elementsIn(child).length > 0 ? `${child.name} (${summary(child)})` : `${child.name} ${summary(child)}`.trim()
  })
  return [...named, ...inner].filter(Boolean).join(', ')
}

/** @param {Map<string, string>[]} rows */
function itemTable (rows) {
  const all = [...new Set(rows.flatMap((row) => [...row.keys()]))]
  const columns = all.slice(0, MAX_COLUMNS)
  // The leading space keeps a name that starts with `>` from being read as a column of numbers.
  return html('div', {},
    table(columns.map((name) => ` ${name}`), rows.map((row) => columns.map((name) => clip(row.get(name) ?? '')))),
    all.length > MAX_COLUMNS && cutShort(`${MAX_COLUMNS} of ${number(all.length)} columns are`))
}

/**
 * @param {XmlElement[]} tuples
 * @param {number} now
 */
function tupleTable (tuples, now) {
  return table(['Link', 'Type', 'Leaf', 'State', '>Content valid', '>Time left', 'Content'], tuples.map((tuple) => {
    const attribute = (/** @type {string} */ name) => tuple.attributes.get(name) ?? ''
    const left = (/** @type {string} */ name) => attribute(name) === 'INF' ? 'for ever' : timeLeft(Number(attribute(name)) - now)
    const content = elementsIn(tuple).find((child) => child.name === 'content')
    const isCached = Number(attribute('TC')) > 0
    return [
      html('span', { class: 'link' }, html('button', { class: 'open', value: keyOf(tuple) }, code(attribute('link'))), ' ', attribute('ctx') && code(attribute('ctx'))),
      clip(attribute('type')),
      short(attribute('domain')),
      isCached ? tag('cached', 'good') : tag('not cached', 'warn'),
      isCached ? left('TS2') : '–',
      left('TS3'),
      content && html('span', { class: 'clipped muted' }, clip(summary(content)))
    ]
  }), 'folding')
}
