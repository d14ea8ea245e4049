// Drives the dashboard against other worlds than the demo: empty, guarded, failing and large.

import assert from 'node:assert/strict'
import { mkdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { stepsOf } from '../../src/dashboard/tree.js'
import { freeAddress } from '../ports.js'
import { World, card, eventually, kill, launch, openView, press, run, shows, visit } from './rig.js'

const browser = await launch()
after(() => browser.close())

/** @type {(api: string, more?: string) => string} */
const bare = (api, more = '') => `version: 1\nhosts: {solo: {api: '${api}'}}\ntree: {lab: {children: {east: {}, west: {}}}}\n${more}`

test('an empty world says what to do, and so does a lost host', async (t) => {
  const api = await freeAddress()
  const world = new World(api, bare(api))
  t.after(() => world.end())
  const host = world.spawn('run')
  await world.ready()
  await visit(browser, world.url, { refusals: /net::ERR_/ }, async (page) => {
    await shows(card(page, 'Latest updates'), 'worldtree insert kettle 192.0.2.9:80 --in east')
    await page.getByText('To see leaves here').waitFor()
    assert.equal(await page.getByText('Demo: generated').isVisible(), false)
    await openView(page, 'Sites')
    await card(page, 'No sites yet').waitFor()
    await openView(page, 'Services')
    await shows(card(page, 'Services'), 'There is no service here yet')
    await openView(page, 'Registry')
    await shows(card(page, 'Result'), 'worldtree publish - --link urn:first --in east')
    await page.getByLabel('Query').fill('//kettle')
    await page.getByRole('switch').check()
    await shows(card(page, 'Result'), 'Nothing matches')

    await kill(host)
    await shows(page.locator('#trouble'), 'No contact with this host')
    world.spawn('run')
    await world.ready()
    world.write('kettle.xml', '<kettle colour="red"/>')
    await world.command('publish', 'kettle.xml', '--in', 'east')
    await shows(card(page, 'Result').getByRole('cell'), 'red')
    await page.getByText('No contact with this host').waitFor({ state: 'detached' })
  })
})

test('with tokens on, the page asks for one and sends it with watches too', async (t) => {
  const api = await freeAddress()
  const world = new World(api, bare(api, 'security: {tokens: ./tokens.yaml}'))
  t.after(() => world.end())
  const [reader, narrow] = [await world.command('token', 'create', 'ada'), await world.command('token', 'create', 'bo', '--domain', 'east')]
  world.spawn('run')
  await world.ready()
  await visit(browser, `${world.url}/#registry`, { refusals: /status of 40[13]/ }, async (page) => {
    const enter = async (/** @type {string} */ token) => {
      await page.getByLabel('Token', { exact: true }).fill(token.trim())
      await page.keyboard.press('Enter')
    }
    await enter('wrong')
    await shows(page.locator('#refusal'), 'token')
    await enter(narrow)
    await shows(page.locator('#refusal'), 'without limits')
    await enter(reader)
    await page.getByRole('switch').check()
    await shows(card(page, 'Result'), /live.*worldtree:host/)
    await page.reload()
    await card(page, 'Result').waitFor()
    await world.command('token', 'revoke', 'ada')
    await page.getByText('This host needs a token').waitFor()
    assert.equal(await card(page, 'Result').count(), 0)
  })
})

test('three hosts with tokens behind TLS: what is wrong anywhere shows on any of them', async (t) => {
  const [api, ...free] = await Promise.all([1, 2, 3, 4, 5, 6, 7].map(freeAddress))
  const long = 'a-leaf-with-a-very-long-name-number-'
  const topology = `version: 1
security: {tokens: ./tokens.yaml}
hosts:
  a: {api: {listen: ['${api}'], tls: {cert: ./api.crt, key: ./api.key}}, mesh: '${free[0]}', web: '${free[1]}'}
  b: {api: '${free[4]}', mesh: '${free[2]}', web: '${free[3]}'}
  c: {mesh: '${free[5]}'}
tree:
  lab:
    children:
      east: {at: [40, -74]}
      coast: {children: {west: {at: [38, -122], hosts: [b]}, ${long}1: {hosts: [c], place: {registry: [b]}}, ${long}2: {}}}
sites:
  www.localhost: {primary: west, root: ./site, secondaries: {east: {disk: 1MB}}}
  only.localhost: {primary: west, root: ./missing}
`
  const world = new World(free[4], topology)
  t.after(() => world.end())
  world.selfSign('api', 'IP:127.0.0.1')
  mkdirSync(join(world.folder, 'site'))
  const admin = (await world.command('token', 'create', 'ops', '--right', 'admin')).trim()
  const [a, b] = ['a', 'b', 'c'].map((host) => world.spawn('run', '--host', host))
  const atB = (/** @type {string[]} */ ...args) => world.command(...args, '--token', admin)
  await world.ready()
  for (const leaf of ['east', 'west']) await eventually('it is inserted', () => atB('insert', 'db', leaf, '--in', leaf, '--ttl', '1h').then(() => true, () => false))
  const service = { Name: 'queue', Port: 1, Check: { TTL: '1h' } }
  await fetch(`${world.url}/v1/agent/service/register`, { method: 'PUT', headers: { authorization: `Bearer ${admin}` }, body: JSON.stringify(service) })

  await visit(browser, `https://${api}/`, { ignoreHTTPSErrors: true, refusals: /status of (40[14]|503)|net::ERR_/ }, async (page) => {
    const trouble = page.locator('#trouble')
    // The hosts learn of this token only after the page has been refused with it.
    world.write('next.yaml', readFileSync(join(world.folder, 'tokens.yaml'), 'utf8'))
    await page.getByLabel('Token', { exact: true }).fill((await world.command('token', 'create', 'ada', '--file', 'next.yaml')).trim())
    await Promise.all([page.waitForResponse((response) => response.url().includes('v1/sites') && response.status() === 401), page.keyboard.press('Enter')])
    world.write('tokens.yaml', readFileSync(join(world.folder, 'next.yaml'), 'utf8'))

    await shows(trouble, /On b: only\.localhost: .*missing/)
    await shows(card(page, 'Latest updates'), 'dbinserted in west')
    await shows(page.locator('.figures'), /Hosts up3 of 3/)
    await card(page, 'Hosts').getByRole('link', { name: 'b', exact: true }).click()
    await shows(card(page, 'Actors'), /Host b.*Directory nodeswest.*Primary of www\.localhostwest/)
    await card(page, 'Tree').getByText('coast', { exact: true }).click()
    await shows(card(page, 'Actors'), /coast needs.*aup.*lab above it.*bup.*west.*cup.*number-1/)
    assert.deepEqual(await page.locator('.node.leaf text').allTextContents(), ['west', `${long}1`, `${long}2`])

    await page.goto(`https://${api}/#lookup?handle=queue`)
    await shows(card(page, 'Answer'), 'queue has 1 address, but none is healthy')
    await card(page, 'Answer').getByRole('link', { name: 'See why' }).click()
    await shows(card(page, 'Addresses'), /westfailing.*127\.0\.0\.1/)
    await shows(card(page, 'Machines'), '0 passing, 1 failing')
    await page.goto(`https://${api}/#services?handle=db`)
    await shows(card(page, 'Addresses'), /eastpassing\s*1(59|60) min/)

    await openView(page, 'Topology')
    world.write('topology.yaml', `${topology}dns: {ttl: 9s}\n`)
    await shows(card(page, 'Changes'), /dns.* is added.*9s/)
    await shows(card(page, 'Text'), 'dns: {ttl: 9s}')
    await card(page, 'Revisions').getByRole('link').last().click()
    await shows(card(page, 'Changes'), 'worldtree topology rollback')
    world.write('topology.yaml', `${topology}dns: {tll: 9s}\n`)
    await shows(trouble, 'tll')
    world.write('topology.yaml', `${topology}dns: {ttl: 9s}\n`)

    await openView(page, 'Sites')
    await shows(card(page, 'Servers'), /west primarybserving.*east aserving/)
    await kill(b)
    await shows(trouble, /1 host is down: b.*1 domain cannot be reached: west.*registry is down in a-leaf.*lost its primary: www\.localhost.*offline: only\.localhost/)
    await shows(card(page, 'Documents'), 'The primary did not answer')
    await page.goto(`https://${api}/#lookup?handle=db&from=east`)
    await shows(card(page, 'Contact records'), /This is incomplete\. west did not answer.*east/)
    await page.goto(`https://${api}/#world`)
    await shows(card(page, 'Hosts').getByRole('row'), /^bdown/)
    await shows(page.locator('.figures'), 'without b')
    assert.deepEqual(await page.locator('.node.leaf.bad text').allTextContents(), ['west', `${long}1`])
    await openView(page, 'Registry')
    for (const isLive of [false, true]) {
      await page.getByRole('switch').setChecked(isLive)
      await run(page, '/tupleset/tuple')
      await shows(card(page, 'Result'), new RegExp(`${isLive ? 'live' : 'as of'}.*This is incomplete.*west.*worldtree:host:a`))
    }

    await openView(page, 'World')
    await kill(a)
    await shows(trouble, 'What you see is from')
    await shows(page.locator('.figures'), /Hosts up–not known/)
    await shows(card(page, 'Hosts').getByRole('row'), /^cunknown/)
    await press(page, 'Forget token')
    assert.equal(await page.locator('#view *').count(), 0)
  })
})

const data = process.env.WORLDTREE_TEST_DATA ?? ''

test('the 312 airports of the flights data', { skip: !data && 'needs WORLDTREE_TEST_DATA' }, async (t) => {
  const api = await freeAddress()
  const world = new World(api, readFileSync(join(data, 'flights/topology.yaml'), 'utf8'))
  t.after(() => world.end())
  world.spawn('run', '--api', api)
  await world.ready()
  await world.command('insert', 'n101', 'gate-7', '--in', 'ord')
  await visit(browser, world.url, {}, async (page) => {
    await card(page, 'Tree').getByText(/^midwest \d/).click()
    await card(page, 'Tree').getByText(/^il \d/).click()
    await card(page, 'Tree').getByText('ord', { exact: true }).waitFor()
    await card(page, 'Tree').getByRole('link', { name: 'usa', exact: true }).click()
    await page.locator('.place').nth(311).waitFor()
    await page.goto(`${world.url}/#lookup?handle=n101&from=sfo`)
    await shows(card(page, 'Answer'), /gate-7.*7 nodes/)
    assert.equal(await page.locator('.node.visited').count(), 7)
  })
})

test('a cached reference that leads nowhere is a miss, and the climb goes on from before it', () => {
  const steps = stepsOf(['w/a/1', 'w/b/2', 'w/a', 'w/c', 'w/c/3'], ['w/c/3'])
  assert.deepEqual(steps.map(({ kind, from }) => [kind, from]),
    [['start', undefined], ['miss', 'w/a/1'], ['up', 'w/a/1'], ['hit', 'w/a'], ['down', 'w/c']])
})
