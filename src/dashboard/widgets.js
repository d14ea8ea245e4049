// The pieces that every view is made of.

import { html, svg } from './dom.js'
import { short, some } from './format.js'

/** @typedef {import('./dom.js').Child} Child */

/**
 * @param {string} title
 * @param {string} lead
 */
export const heading = (title, lead) => html('div', { class: 'heading' }, html('h1', {}, title), html('p', {}, lead))

/**
 * @param {string} title
 * @param {Child} aside What stands opposite the title.
 * @param {Child[]} content
 */
export const card = (title, aside, ...content) =>
  html('section', { class: 'card', 'aria-label': title },
    html('header', {}, html('h2', {}, title), html('div', { class: 'aside' }, aside)), ...content)

/**
 * @param {string} label
 * @param {Child} value
 * @param {string} note
 * @param {string} [tone]
 */
export const figure = (label, value, note, tone) =>
  html('div', {}, html('dt', {}, label), html('dd', { class: tone }, value), html('dd', { class: 'note' }, note))

/**
 * @param {string[]} columns One that starts with `>` holds numbers.
 * @param {Child[][]} rows
 * @param {'folding'} [style] On a phone, each row of a folding table becomes a block of labelled values.
 */
export function table (columns, rows, style) {
  const names = columns.map((name) => name.replace(/^>/, ''))
  const align = (/** @type {number} */ index) =>
    ({ class: columns[index].startsWith('>') && 'numeric', 'data-label': style && names[index] })
  return html('div', { class: 'scroll' }, html('table', { class: style },
    html('thead', {}, html('tr', {}, names.map((name, index) => html('th', align(index), name)))),
    html('tbody', {}, rows.map((row) => html('tr', {}, row.map((cell, index) => html('td', align(index), cell)))))))
}

/**
 * @param {Child} text
 * @param {string} [tone]
 */
export const tag = (text, tone = '') => html('span', { class: `tag ${tone}` }, text)

/** @param {string} text */
export const code = (text) => html('code', {}, text)

/** @param {Child[]} content */
export const empty = (...content) => html('div', { class: 'empty' }, ...content)

/**
 * @param {'bad' | 'warn' | 'good'} tone
 * @param {Child[]} content
 */
export const notice = (tone, ...content) => html('p', { class: `notice ${tone}` }, ...content)

/**
 * A message of the API as a sentence, with its backticks as code.
 * @param {string} detail
 */
export const sentence = (detail) =>
  detail.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1))
    .split('`').map((part, index) => index % 2 ? code(part) : part)

/** @param {Error} problem */
export const failure = (problem) => notice('bad', sentence(problem.message))

/** @param {string[] | undefined} domains Those that did not answer. */
export const leftOut = (domains) => domains && domains.length > 0 &&
  notice('warn', html('b', {}, 'This is incomplete. '), `${some(domains.map(short))} did not answer.`)

/**
 * A link that picks one row of a list.
 * @param {string} href
 * @param {Child} text
 * @param {boolean} [isChosen]
 */
export const pick = (href, text, isChosen) => html('a', { class: 'name', href, 'aria-current': isChosen && 'true' }, text)

/**
 * @param {string} label
 * @param {boolean} [checked]
 */
export function toggle (label, checked) {
  const input = html('input', { type: 'checkbox', role: 'switch', checked })
  return { input, element: html('label', { class: 'switch' }, input, label) }
}

/**
 * A stacked bar. It is drawn in SVG, whose widths are attributes: the page's policy forbids inline styles.
 * @param {[value: number, tone: string][]} parts
 * @param {number} whole
 */
export function bar (parts, whole) {
  let start = 0
  return svg('svg', { class: 'bar', 'aria-hidden': 'true' }, parts.map(([value, tone]) => {
    const width = value > 0 && whole > 0 ? Math.max(0.8, 100 * value / whole) : 0
    start += width
    return svg('rect', { class: tone, x: `${(start - width).toFixed(1)}%`, width: `${width.toFixed(1)}%`, height: '100%' })
  }))
}

/** @param {[label: string, tone: string][]} entries */
export const legend = (entries) =>
  html('span', { class: 'legend' }, entries.map(([label, tone]) => html('span', {}, html('i', { class: tone }), label)))

/**
 * A labelled input with suggestions.
 * @param {string} label
 * @param {import('./dom.js').Attributes} [attributes]
 */
export function field (label, attributes = {}) {
  const list = html('datalist', { id: `suggested-${label.toLowerCase().replaceAll(' ', '-')}` })
  const input = html('input', { list: list.id, autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false', ...attributes })
  const suggest = (/** @type {string[]} */ values) =>
    list.replaceChildren(...values.map((value) => html('option', { value })))
  return { input, suggest, element: html('div', { class: 'grow' }, html('label', {}, label, input), list) }
}

/**
 * @param {string} label
 * @param {() => void} action
 * @param {string} [style]
 */
export function button (label, action, style) {
  const element = html('button', { type: 'button', class: style }, label)
  element.addEventListener('click', action)
  return element
}

/**
 * @param {() => void} submit
 * @param {Child[]} content
 */
export function form (submit, ...content) {
  const element = html('form', {}, ...content)
  element.addEventListener('submit', (event) => {
    event.preventDefault()
    submit()
  })
  return element
}
