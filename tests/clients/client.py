"""Uses Semel through redis-py with its default settings, at the URL in its one argument."""

import sys

import redis


def main(client: redis.Redis) -> None:
    assert client.set("py", 1, ex=100) and client.incr("py") == 2 and 0 < client.ttl("py") <= 100
    client.hset("session", mapping={"user": "7", "cart": "3"})
    assert client.hgetall("session") == {b"user": b"7", b"cart": b"3"}
    with client.pipeline() as pipe:
        pipe.watch("py")
        pipe.multi()
        assert pipe.incr("py").get("py").execute() == [3, b"3"]
    before = client.execute_command("SEMEL.NOW")
    client.delete("py")
    assert client.execute_command("SEMEL.GETAT", "py", before) == b"3"
    assert list(client.scan_iter("sess*")) == [b"session"] and client.info()["ftl"] == "mftl"
    me = client.client_info()
    assert me["cmd"] == "client|info" and me["multi"] == -1
    assert [int(other["id"]) for other in client.client_list(client_id=[str(me["id"])])] == [me["id"]]
    assert "readonly" in client.command()["get"]["flags"]
    print("ok")


main(redis.from_url(sys.argv[1]))
