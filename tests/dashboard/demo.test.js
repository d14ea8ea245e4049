// Drives each view against `worldtree demo`.

import assert from 'node:assert/strict'
import { after, test } from 'node:test'
import { PATIENCE_MS, VIEWS, World, card, eventually, launch, launchFirefox, openView, press, readAt, run, shows, visit } from './rig.js'

/** @typedef {import('playwright-core').Page} Page */

const MARKUP = '<img src=x onerror=alert(1)>&amp;'

const browser = await launch()
const demo = await World.demo()
after(() => Promise.all([browser.close(), demo.end()]))

/** @type {(hash: string, use: (page: Page) => Promise<void>, options?: Parameters<typeof visit>[2]) => Promise<void>} */
const open = (hash, use, options = {}) => visit(browser, `${demo.url}/${hash}`, options, use)

const readInParis = (/** @type {string} */ path) => readAt(demo.web, 'paris.demo.localhost', path)

test('the page forbids other sources, and is not sent twice', async () => {
  const { headers } = await fetch(demo.url)
  assert.match(headers.get('content-security-policy') ?? '', /^default-src 'none'; script-src 'self'; /)
  assert.equal((await fetch(demo.url, { headers: { 'if-none-match': headers.get('etag') ?? '' } })).status, 304)
})

test('World shows the tree, the hosts and objects on the move', () => open('', async (page) => {
  await page.getByText('Demo: generated traffic').waitFor()
  await shows(card(page, 'Hosts').getByRole('row'), /^localup/)
  assert.equal(await page.locator('.place').count(), 26)
  assert.equal(await page.locator('.node.leaf').count(), 26)
  await shows(card(page, 'Latest updates'), /laptop(paris → rennes|rennes → paris)/)
  await page.locator('.flights path').first().waitFor({ state: 'attached' })
  await shows(card(page, 'Actors'), 'Directory node, 4 partitions')
  await card(page, 'Tree').getByText('london', { exact: true }).click()
  await shows(card(page, 'Actors'), 'Primary of demo.localhost')
  assert.equal(await page.locator('.node.leaf').count(), 2)
}))

test('Lookup draws the path, which shrinks to two nodes', () => open('#lookup', async (page) => {
  await press(page, 'Look up')
  await shows(card(page, 'Answer'), 'ipp://192.0.2.7:631')
  const steps = () => page.locator('.steps li').allTextContents()
  assert.deepEqual(await steps(), ['tokyostart', 'japanup', 'asiaup', 'worldup', 'europepointer', 'ukpointer', 'londonpointer'])
  assert.equal(await page.locator('.step').count(), 6)
  assert.equal(await card(page, 'Contact records').getByText('forwarding pointer').count(), 3)
  await press(page, 'Ask again')
  await shows(card(page, 'Answer'), 'Before7 nodesThis time2 nodes')
  assert.deepEqual(await steps(), ['tokyostart', 'londoncache hit'])
  assert.equal(await page.locator('.step.hit').count(), 1)
}))

test('Lookup names a stable location, and says what is wrong with a question', () => open('#lookup', async (page) => {
  await eventually('France keeps the address', async () =>
    JSON.parse(await demo.command('lookup', 'laptop', '--json').catch(() => '{}')).addresses?.[0].stored_at.endsWith('france'))
  await press(page, 'A commuter’s laptop')
  await shows(card(page, 'Answer'), /stable location: franceIt moves often within france/)
  await page.getByLabel('Handle').fill(' nobody ')
  await press(page, 'Look up')
  await shows(card(page, 'Answer'), 'nobody has no address')
  await page.getByLabel('From').fill('londn')
  await press(page, 'Look up')
  await shows(card(page, 'Answer'), 'did you mean world/europe/uk/london')
}, { refusals: /status of 40[04]/ }))

test('Registry shows tuples with their state and time left, and every example answers', () => open('#registry', async (page) => {
  const result = card(page, 'Result')
  await shows(result.getByRole('row'), /executor\.paris\.example\/load.*cached\d+ s\d+ s/)
  await shows(result.getByRole('row'), /storage\.paris\.example.*for ever/)
  const columns = { 'Count by type': 'tuples', Hosts: 'cpus', 'Least loaded': 'site', 'Nearest storage': 'km', 'Ask the location service': 'domain' }
  for (const [example, column] of Object.entries(columns)) {
    await press(page, example)
    await shows(result.locator('th'), column)
  }
  await run(page, '<a b="1"><c>x &lt; y</c></a>, map {"n": 12345678901234567890}')
  await shows(result, /x < y.*12345678901234567890/)
  await page.getByLabel('XML').check()
  assert.equal(await page.locator('.xml div').first().textContent(), '<a b="1">\n  <c>x &lt; y</c>\n</a>')
}))

test('Registry marks an error where it is', () => open('#registry', async (page) => {
  await run(page, 'let $a := 1\nreturn ("🌳", $missing)')
  await shows(page.getByRole('alert'), 'XPST0008 at line 2, column 14')
  assert.equal(await page.locator('mark').textContent(), '$missing')
  await run(page, '6 * 7')
  await shows(card(page, 'Result').getByRole('cell'), '42')
  assert.equal(await page.locator('mark').count(), 0)
}, { refusals: /status of 400/ }))

test('Registry follows a result while it is live, and no longer', () => open('#registry', async (page) => {
  await run(page, '"kettles: " || count(//kettle)')
  await shows(card(page, 'Result'), /1 item, live.*kettles: 0/)
  demo.write('kettle.xml', '<kettle/>')
  await demo.command('publish', 'kettle.xml', '--in', 'lagos')
  await shows(card(page, 'Result'), 'kettles: 1')
  const ended = page.waitForEvent('requestfailed', (request) => request.url().includes('registry/watch'))
  await page.getByRole('switch').uncheck()
  await ended
  await shows(card(page, 'Result'), /1 item, as of .*kettles: 1/)
}))

test('Services says which instance fails and why, and every view warns of it', () => open('#lookup', async (page) => {
  await shows(page.locator('#trouble'), 'Services with failing addresses: shop (1 of 3)')
  await page.getByRole('link', { name: 'See why' }).click()
  await shows(card(page, 'Addresses').getByRole('row').nth(1), /parisfailing .*500.*canary1no limit/)
  assert.deepEqual(await card(page, 'Services').getByRole('link').allTextContents(), ['shop'])
  await page.getByRole('switch').uncheck()
  await page.getByLabel('Search').fill('mirr')
  await page.getByLabel('Domain').fill('europe')
  await press(page, 'Show')
  await shows(card(page, 'Services').getByRole('row'), /^mirror1 passinglondon$/)
}))

test('Sites shows the last hour, the costs with their parts, the origins and the log', () => open('#documents?site=demo.localhost&path=/scores.json', async (page) => {
  await shows(page.locator('.figures'), /Requests[1-9].*Errors\d.*Latency[\d.]+ m?s.*Hit ratio\d+%/)
  assert.equal(await page.locator('.minutes rect').count(), 4 * 60)
  await shows(page.locator('.figures'), /Traffic saved.*[kM]B served, [\d.]+ [kM]B fetched.*of 150 MB.*4 of 4/)
  await shows(card(page, 'Policy'), /replicas inlondon.*(costs less|cost less|would save).*A second that a client waits costs 1,.*stale response 0\.2\./)
  assert.equal(await page.locator('.costs li').filter({ hasText: /s waited, [\d.]+ [kM]?B sent/ }).count(), 7)
  await shows(card(page, 'Log').getByRole('row'), /^GET \/scores\.json.*tokyo200/)
  await page.getByRole('link', { name: 'shop.localhost' }).click()
  await shows(card(page, 'Origins'), /service shop.*127\.0\.0\.1:\d+/)
}))

test('Purge names its site, understands URLs and prefixes, and says what it matched', async () => {
  const paths = ['/notes/a.txt', '/notes/caf%C3%A9.txt']
  const cached = () => Promise.all(paths.map(async (path) => await readInParis(path) === 'worldtree; hit'))
  demo.write('note.txt', 'note')
  for (const path of paths) await demo.command('put', 'demo.localhost', decodeURI(path), 'note.txt')
  await open('#documents?site=typo.localhost', async (page) => {
    await page.getByText('The topology has no site typo.localhost').waitFor()
    assert.equal(await card(page, 'Purge').isVisible(), false)
    await page.getByRole('link', { name: 'demo.localhost' }).click()
    for (const [typed, told, left] of /** @type {const} */ ([
      ['/ntoes/a.txt', 'Nothing matched', [true, true]],
      ['http://other.example/notes/a.txt', 'no name of the site', [true, true]],
      [`http://demo.localhost:7480${paths[1]}`, 'Purged 1 document from demo.localhost: /notes/café.txt', [true, false]],
      ['/notes/*', 'Purged at least 2 documents from demo.localhost', [false, false]]
    ])) {
      await eventually('Paris has copies', async () => (await cached()).every(Boolean))
      await card(page, 'Purge').getByRole('combobox').fill(typed)
      await press(page, 'Purge from demo.localhost')
      await shows(card(page, 'Purge'), told)
      assert.deepEqual(await cached(), left, typed)
    }
    await card(page, 'Documents').getByRole('link', { name: '/notes/café.txt' }).waitFor()
  }, { refusals: /status of 400/ })
})

test('a slow site shows a request under way, and nothing of the site before it', () => open('#documents', async (page) => {
  await shows(page.locator('.figures'), 'Traffic saved')
  await page.route(/sites\/shop\.localhost\?/, () => {})
  await page.getByRole('link', { name: 'shop.localhost' }).click()
  await page.getByRole('progressbar').waitFor()
  assert.deepEqual([await page.locator('.figures dd').count(), await page.locator('.costs, .listing td').count()], [0, 0])
}))

test('a tuple shows its values by name, opens by itself, and its time runs down', async () => {
  demo.write('disk.xml', '<disk><used>12</used><free>345</free></disk>')
  await demo.command('publish', 'disk.xml', '--in', 'lagos', '--link', 'urn:disk', '--ttl', '90s')
  await open('#registry', async (page) => {
    await page.getByRole('switch').uncheck()
    await run(page, '/tupleset/tuple[@link = "urn:disk"]')
    await shows(card(page, 'Result'), /1 item, as of.*disk \(used 12, free 345\)/)
    const left = () => page.locator('[data-label="Time left"]').last().textContent()
    const first = await left()
    await eventually('the time left has changed', async () => await left() !== first)
    await press(page, 'urn:disk')
    await shows(card(page, 'Tuple'), '<free>345</free>')
    await run(page, '1 to 250')
    await shows(card(page, 'Result'), 'Only the first 200 of 250 items')
  })
})

test('a typed question outlasts an example, another view and Back', () => open('#registry', async (page) => {
  const query = () => page.getByLabel('Query').inputValue()
  await page.getByLabel('Query').fill('6 * 7')
  await press(page, 'Hosts')
  await press(page, 'Count by type')
  await press(page, 'Back to your query')
  assert.equal(await query(), '6 * 7')
  await page.getByLabel('Query').fill('never run')
  await openView(page, 'Lookup')
  for (const handle of ['mirror', 'plane']) {
    await page.getByLabel('Handle').fill(handle)
    await press(page, 'Look up')
  }
  await page.goBack()
  await shows(card(page, 'Answer'), 'mirror.example')
  await openView(page, 'Registry')
  assert.equal(await query(), 'never run')
  await openView(page, 'Lookup')
  assert.equal(await page.getByLabel('Handle').inputValue(), 'mirror')
}))

test('rows stay where they are under the pointer and the focus', () => open('', async (page) => {
  const links = card(page, 'Latest updates').getByRole('link')
  await links.nth(5).waitFor()
  for (const rest of [() => links.first().hover(), () => links.first().focus().then(() => page.keyboard.press('Tab'))]) {
    await rest()
    await page.locator('.held').waitFor()
    const before = await links.allTextContents()
    for (let polls = 0; polls < 2; polls++) await page.waitForResponse(/v1\/hosts/)
    assert.deepEqual(await links.allTextContents(), before)
    await page.getByRole('heading', { name: 'World' }).click()
    await page.locator('.held').waitFor({ state: 'detached' })
  }
}))

test('seven live tabs all stay in touch, and a paused one goes on at a click', () => open('#registry', async (page) => {
  const tabs = [page]
  while (tabs.length < 7) {
    await shows(card(tabs[tabs.length - 1], 'Result'), ', live')
    tabs.push(await page.context().newPage())
    await tabs[tabs.length - 1].goto(`${demo.url}/#registry`)
  }
  await shows(card(tabs[6], 'Result'), ', live')
  await Promise.all(tabs.map((tab) => tab.waitForResponse(/v1\/status/)))
  await shows(card(page, 'Result'), 'paused while other tabs are live')
  await page.getByRole('heading', { name: 'Registry' }).click()
  await shows(card(page, 'Result'), ', live')
}))

test('the Demo tag has contrast in both themes', async () => {
  for (const colorScheme of /** @type {const} */ (['light', 'dark'])) {
    await open('', async (page) => {
      await page.locator('#demo').waitFor()
      const [dim, bright] = (await page.evaluate(() => {
        const canvas = /** @type {CanvasRenderingContext2D} */ (document.createElement('canvas').getContext('2d'))
        const [top, tag] = ['.top', '#demo'].map((part) => getComputedStyle(/** @type {Element} */ (document.querySelector(part))))
        return [top.backgroundColor, tag.backgroundColor, tag.color].map((colour) => {
          canvas.fillStyle = colour
          canvas.fillRect(0, 0, 1, 1)
          const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map((value) => ((value / 255 + 0.055) / 1.055) ** 2.4)
          return 0.2126 * red + 0.7152 * green + 0.0722 * blue
        }).slice(1)
      })).sort((a, b) => a - b)
      assert.ok((bright + 0.05) / (dim + 0.05) >= 7, colorScheme)
    }, { colorScheme })
  }
})

test('markup in a handle, an address, a tuple or a path shows as text', async () => {
  await demo.command('insert', MARKUP, `address ${MARKUP}`, '--in', 'perth')
  await open('#world?domain=world/oceania/perth', async (page) => {
    const showsAsText = async (/** @type {string} */ name, /** @type {string} */ text) => {
      await shows(card(page, name), text)
      assert.equal(await page.locator('main img').count(), 0)
    }
    await eventually('the update is listed', async () => {
      await demo.command('move', MARKUP, `address ${MARKUP}`, '--in', 'perth', '--to', 'perth')
      return card(page, 'Latest updates').getByText(MARKUP).count()
    })
    assert.equal(await page.locator('main img').count(), 0)
    await page.goto(`${demo.url}/#lookup?${new URLSearchParams({ handle: MARKUP })}`)
    await showsAsText('Answer', `address ${MARKUP}`)
    await showsAsText('Contact records', `address ${MARKUP}`)
    await page.goto(`${demo.url}/#services?${new URLSearchParams({ handle: MARKUP })}`)
    await showsAsText('Addresses', `address ${MARKUP}`)

    demo.write('page.xml', '<img xmlns="http://www.w3.org/1999/xhtml" src="x" onerror="alert(1)" style="color:red"/>')
    await demo.command('publish', 'page.xml', '--in', 'perth', '--type', MARKUP)
    await page.getByRole('link', { name: 'Registry' }).click()
    await showsAsText('Result', MARKUP)
    await page.getByLabel('XML').check()
    await showsAsText('Result', 'onerror="alert(1)"')

    await demo.command('put', 'demo.localhost', `/${MARKUP}`, 'page.xml')
    await openView(page, 'Sites')
    await page.getByLabel('Path', { exact: true }).fill(MARKUP)
    await press(page, 'Show')
    await showsAsText('Policy', `/${MARKUP}`)
  })
})

test('the keyboard is enough, and a refresh leaves the focus where it is', () => open('', async (page) => {
  const focused = () => page.evaluate(() => document.activeElement?.textContent ?? '')
  const tabTo = async (/** @type {RegExp} */ text, key = 'Tab') => {
    for (let presses = 0; !text.test(await focused()); presses++) {
      assert.ok(presses < 40, `${text} cannot be reached`)
      await page.keyboard.press(key)
    }
  }
  await page.locator('.node').first().waitFor()
  await tabTo(/^world\/europe,/)
  await page.waitForResponse(/v1\/status/)
  await page.waitForResponse(/v1\/status/)
  await page.keyboard.press('Enter')
  await shows(card(page, 'Actors'), 'europeRuns on')
  assert.match(await focused(), /^world\/europe,/)
  await tabTo(/^Lookup$/, 'Shift+Tab')
  await page.keyboard.press('Enter')
  await card(page, 'Answer').waitFor()
  await tabTo(/^The three nearest mirrors$/)
  await page.keyboard.press('Space')
  await page.locator('.address').nth(2).waitFor()
}))

test('the theme follows the system until it is switched', () => open('', async (page) => {
  const isDark = () => page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)) < 128)
  assert.equal(await isDark(), true)
  await press(page, 'Switch between light and dark')
  await page.reload()
  assert.equal(await isDark(), false)
}, { colorScheme: 'dark' }))

test('every view fits a phone, and the result of a tap comes into sight', () => open('', async (page) => {
  const taps = new Map([['world', ['Hosts', 'Actors']], ['services?handle=shop', ['Services', 'Addresses']], ['documents', ['Documents', 'Policy']]])
  for (const [view, loaded] of Object.entries(VIEWS)) {
    await page.goto(`${demo.url}/#${view}`)
    await page.locator(loaded).first().waitFor()
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, view)
    const [list, result] = taps.get(view) ?? []
    if (!list) continue
    await card(page, list).getByRole('link').first().tap()
    await eventually(`${result} is in sight`, () => card(page, result).evaluate((part) => {
      const { top } = part.getBoundingClientRect()
      return top >= 0 && top < innerHeight - 100
    }))
  }
}, { viewport: { width: 360, height: 740 }, hasTouch: true }))

test('every view works in Firefox', async (t) => {
  const firefox = await launchFirefox()
  t.after(() => firefox.close())
  const page = await firefox.newPage()
  /** @type {unknown[]} */
  const errors = []
  page.on('pageerror', (error) => errors.push(error))
  page.setDefaultTimeout(PATIENCE_MS)
  await page.goto(demo.url)
  for (const [view, loaded] of Object.entries(VIEWS)) {
    await page.evaluate((view) => { location.hash = view }, view)
    await page.waitForSelector(loaded)
  }
  await page.click('[data-view=registry]')
  await page.locator('textarea').fill('6 * 7')
  await page.click('#view .primary')
  await eventually('the result is live', () => page.evaluate(() => /1 item, live.*42/.test(document.body.textContent ?? '')))
  assert.deepEqual(errors, [])
})
