// Picks the addresses of hosts that tests start.

import { once } from 'node:events'
import { createServer } from 'node:net'

/** Ports that were given out, and may not be bound yet. */
const given = new Set()

/** A loopback address below the ports that the system hands out, so that it stays free while its host restarts. */
export async function freeAddress () {
  for (;;) {
    const port = 30_000 + Math.floor(Math.random() * 2700)
    if (given.has(port)) continue
    given.add(port)
    const probe = createServer().listen(port, '127.0.0.1')
    if (await once(probe, 'listening').catch(() => false)) {
      await once(probe.close(), 'close')
      return `127.0.0.1:${port}`
    }
  }
}
