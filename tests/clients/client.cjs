// @ts-check
// Uses Semel through node-redis with its default settings.
const assert = require("node:assert");
const { createClient } = require("redis");

/** @param {number} port */
async function main(port) {
  const client = await createClient({ url: `redis://127.0.0.1:${port}` }).connect();
  await client.set("js", "1");
  assert.deepStrictEqual(await client.multi().incr("js").get("js").exec(), [2, "2"]);
  await client.hSet("profile", { name: "n" });
  assert.deepStrictEqual({ ...(await client.hGetAll("profile")) }, { name: "n" });
  await client.close();
  console.log("ok");
}

main(Number(process.argv[2]));
