"""MaxMind-format files, made by a writer that shares no code with libmaxminddb."""

from mmdb_writer import MMDBWriter
from netaddr import IPSet


def write_mmdb(file, records, ip_version=6):
    """`records` is by CIDR. An existing file is overwritten in place."""
    writer = MMDBWriter(ip_version, "Test", ipv4_compatible=ip_version == 6)
    for network, record in records.items():
        writer.insert_network(IPSet([network]), record)
    writer.to_db_file(str(file))
    return str(file)


def maxmind(asn, country):
    return {"autonomous_system_number": asn, "country": {"iso_code": country}}
