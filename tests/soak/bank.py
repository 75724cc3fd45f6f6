"""Accounts that all clients contend for, through scripts and MULTI.

The balances add up to zero, and a sorted set repeats them. Each transfer also counts itself in its teller's key, so
after a kill that key tells whether it happened, and every balance is known exactly.
"""

from collections import Counter
from dataclasses import dataclass
from random import Random

from failure import expect
from wire import Command, Reply, Request

ACCOUNTS = [f"account:{number}" for number in range(16)]
RANKING = "ranking"
JOURNAL = "journal"
JOURNAL_LENGTH = 500
SHARED_KEYS = [*ACCOUNTS, RANKING, JOURNAL]

# It reads and then writes, so a lost update would change the sum.
TRANSFER = """
local function add(account, amount)
  local balance = (redis.call('GET', account) or 0) + amount
  redis.call('SET', account, balance)
  redis.call('ZADD', KEYS[3], balance, account)
end
add(KEYS[1], -ARGV[1])
add(KEYS[2], ARGV[1])
redis.call('LPUSH', KEYS[4], cjson.encode({KEYS[1], KEYS[2], ARGV[1]}))
redis.call('LTRIM', KEYS[4], 0, ARGV[2] - 1)
return redis.call('INCR', KEYS[5])
"""

AUDIT = """
local sum = 0
local disagreements = 0
for index = 2, #KEYS do
  local balance = tonumber(redis.call('GET', KEYS[index]) or 0)
  local score = tonumber(redis.call('ZSCORE', KEYS[1], KEYS[index]) or 0)
  sum = sum + balance
  if score ~= balance then
    disagreements = disagreements + 1
  end
end
return {sum, disagreements}
"""


@dataclass(frozen=True)
class Transfer:
    payer: str
    payee: str
    amount: int


def audit() -> Request:
    def accept(replies: list[Reply]) -> None:
        expect("the audit (the sum, and the accounts that the ranking has wrong)", replies[0], [0, 0])

    return Request([("EVAL_RO", AUDIT, len(ACCOUNTS) + 1, RANKING, *ACCOUNTS)], accept)


class Teller:
    """It has at most one transfer in flight."""

    def __init__(self, key: str, tally: Counter[str]) -> None:
        self.key = key
        self.tally = tally
        self.transfers = 0
        self.moved: Counter[str] = Counter()
        self.proposed: Transfer | None = None

    def next_request(self, rng: Random) -> Request:
        if rng.random() < 0.15:
            return audit()
        payer, payee = rng.sample(ACCOUNTS, 2)
        transfer = Transfer(payer, payee, rng.randrange(1, 100))
        self.proposed = transfer

        def accept(replies: list[Reply]) -> None:
            self.record(transfer)
            expect(f"INCR on {self.key}", replies[-1], self.transfers)

        commands = self.by_script(transfer) if rng.random() < 0.6 else self.by_multi(transfer)
        return Request(commands, accept)

    def by_script(self, transfer: Transfer) -> list[Command]:
        keys = (transfer.payer, transfer.payee, RANKING, JOURNAL, self.key)
        return [("EVAL", TRANSFER, len(keys), *keys, transfer.amount, JOURNAL_LENGTH)]

    def by_multi(self, transfer: Transfer) -> list[Command]:
        return [
            ("DECRBY", transfer.payer, transfer.amount),
            ("ZINCRBY", RANKING, -transfer.amount, transfer.payer),
            ("INCRBY", transfer.payee, transfer.amount),
            ("ZINCRBY", RANKING, transfer.amount, transfer.payee),
            ("LPUSH", JOURNAL, str(transfer)),
            ("LTRIM", JOURNAL, 0, JOURNAL_LENGTH - 1),
            ("INCR", self.key),
        ]

    def record(self, transfer: Transfer) -> None:
        self.transfers += 1
        self.moved[transfer.payer] -= transfer.amount
        self.moved[transfer.payee] += transfer.amount
        self.proposed = None
        self.tally["transfers"] += 1

    def verification(self) -> Request:
        """Reads the count of transfers, and settles one that was in flight."""

        def accept(replies: list[Reply]) -> None:
            transfers = int(replies[0] or 0)
            if self.proposed is not None and transfers == self.transfers + 1:
                self.record(self.proposed)
                self.tally["writes in flight that happened"] += 1
            elif self.proposed is not None:
                self.proposed = None
                self.tally["writes in flight that did not"] += 1
            expect(f"GET on {self.key}", transfers, self.transfers)

        return Request([("GET", self.key)], accept)


def reconciliation(tellers: list[Teller]) -> Request:
    """Compares every balance with the model. No transfer may be unsettled."""

    def accept(replies: list[Reply]) -> None:
        balances, journal_length = replies
        for account, balance in zip(ACCOUNTS, balances, strict=True):
            expected = sum(teller.moved[account] for teller in tellers)
            expect(f"the balance of {account}", int(balance or 0), expected)
        transfers = sum(teller.transfers for teller in tellers)
        expect(f"LLEN on {JOURNAL}", journal_length, min(transfers, JOURNAL_LENGTH))

    return Request([("MGET", *ACCOUNTS), ("LLEN", JOURNAL)], accept)
