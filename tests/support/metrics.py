"""Reads a lab router's Prometheus endpoint."""

import http.client

from prometheus_client.parser import text_string_to_metric_families


def scrape(lab, host="127.0.0.1", port=9753):
    with lab.inside("r"):
        connection = http.client.HTTPConnection(host, port, timeout=5)
        connection.request("GET", "/metrics")
    text = connection.getresponse().read().decode()
    connection.close()
    return {
        (sample.name, *sorted(sample.labels.items())): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
