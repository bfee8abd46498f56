"""What the scenarios about origins share."""
NO_STORE = {"Cache-Control": "no-store"}


def fronting(*origins, name_server=None, node=None, **settings):
    """Arguments for make_edge(): one zone with these origins, and these keys under `origin`."""
    urls = [getattr(origin, "url", origin) for origin in origins]
    config = {"zones": {"site": {"hosts": "*", "origin": {"urls": urls, **settings}}},
              **(node or {})}
    if name_server:
        config["name_servers"] = [name_server.address]
    return {"config": config, "store": "64M"}


def failure(response):
    """(status, the reason in Cache-Status)"""
    return response.status, response.cache_status.get("detail")
