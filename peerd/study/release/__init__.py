"""Release checks: what an answer rests on, counted over all sites, before it goes to an analyst.

An analysis describes its rows as a `Subject`. `measures` pools what the checks need of that, and
each site then applies its own `Rules` to the same totals. `nearness` compares with earlier answers.
"""
