"""Standing sites, and the analyst's end of them.

Start at `server.py`. A site's `Desk` takes requests and keeps their states, and its `Agenda` agrees
with the other sites on what to run and to release. Every message can be lost or sent again.
"""
