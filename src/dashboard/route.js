// Keeps each view's question in the address, so that Back, a bookmark and the view's tab all lead to it.

/**
 * The address of a view in a given state.
 * @param {string} view
 * @param {Record<string, string>} state
 */
export const link = (view, state) => `#${view}?${new URLSearchParams(Object.entries(state).filter(([, value]) => value))}`

/** @param {string} view */
export const tabOf = (view) => document.querySelector(`.top [data-view="${view}"]`)

/**
 * Makes this the address, with no call of the view's `go`.
 * @param {string} view
 * @param {Record<string, string>} state
 */
export function remember (view, state) {
  const address = link(view, state)
  if (address !== location.hash) history.pushState(null, '', address)
  tabOf(view)?.setAttribute('href', address)
}
