"""Files in the layouts of public data sources. All their numbers are made up."""

import datetime as dt

import pytest

from socpkit import Table

ENTSOE = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FR"\n'
ERCOT = "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price\n"
ERCOT_OPTIONS = {"time": [0, 1], "label": "end", "zone": "America/Chicago", "where": {"settlement point": "hb_west"}}

# Each holds the values 1.5, 2.5 and 3.5. After its options come the start of its first row, and its step in hours.
DOWNLOADS = {
    "ENTSO-E in spring": (
        ENTSOE + '"31.03.2024 01:00 - 31.03.2024 02:00","1.50","EUR"\n"31.03.2024 02:00 - 31.03.2024 03:00","",""\n'
        '"31.03.2024 03:00 - 31.03.2024 04:00","2.50","EUR"\n"31.03.2024 04:00 - 31.03.2024 05:00","3.50","EUR"\n',
        {"zone": "Europe/Paris"},
        "2024-03-31 01:00+01:00",
        1,
    ),
    "ENTSO-E in autumn": (
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"\n'
        '"27/10/2024 02:00:00 (CEST) - 27/10/2024 02:00:00 (CET)","BZN|AT","Sequence 1","1.50",""\n'
        '"27/10/2024 02:00:00 (CEST) - 27/10/2024 02:00:00 (CET)","BZN|AT","Sequence 2","9.50",""\n'
        '"27/10/2024 02:00:00 (CET) - 27/10/2024 03:00:00 (CET)","BZN|AT","Sequence 1","2.50",""\n'
        '"27/10/2024 03:00:00 - 27/10/2024 04:00:00","BZN|AT","Sequence 1","3.50","n/e"\n',
        {"zone": "Europe/Vienna", "where": {"Sequence": "Sequence 1"}},
        "2024-10-27 02:00+02:00",
        1,
    ),
    "Nord Pool by hour": (
        "Elspot Prices in EUR/MWh;;;\nData was last updated 31-12-2021;;;\n;Hours;SYS;SE1\n"
        "28-03-2021;01\xa0-\xa002;1,5;9\n28-03-2021;02\xa0-\xa003;;\n28-03-2021;03\xa0-\xa004;2,5;9\n"
        "28-03-2021;04\xa0-\xa005;3,5;9\n",
        {"time": [0, "Hours"], "values": "SYS", "zone": "Europe/Oslo"},
        "2021-03-28 01:00+01:00",
        1,
    ),
    "Nord Pool by quarter": (
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)\n01.10.2025 00:00:00;01.10.2025 00:15:00;1,5\n"
        "01.10.2025 00:15:00;01.10.2025 00:30:00;2,5\n01.10.2025 00:30:00;01.10.2025 00:45:00;3,5\n",
        {},
        "2025-10-01 00:00",
        0.25,
    ),
    "Elexon": (
        "Dataset,SettlementDate,SettlementPeriod,FuelType,Generation\nFUELHH,2024-10-28,1,WIND,3.5\n"
        "FUELHH,2024-10-28,1,CCGT,9\nFUELHH,2024-10-27,50,WIND,2.5\nFUELHH,2024-10-27,49,WIND,1.5\n",
        {"time": [1, 2], "periods": "30min", "zone": "Europe/London", "where": {"FuelType": "WIND"}},
        "2024-10-27 23:00Z",
        0.5,
    ),
    "Elexon with record types": (
        "HDR,SYSTEM PRICES\nSSB,20240115,1,1.5,N\nSSB,20240115,2,2.5,N\nSSB,20240115,3,3.5,P\nFTR,3\n",
        {"time": [1, 2], "values": 3, "periods": "30min", "where": {0: "SSB"}},
        "2024-01-15 00:00",
        0.5,
    ),
    "SMARD in German": (
        "Datum;Anfang;Ende;Preis [€/MWh];Anrainer [€/MWh]\n15.01.2024;22:00;23:00;1,5;-\n"
        "15.01.2024;23:00;00:00;2,5;-\n16.01.2024;00:00;01:00;3,5;-\n",
        {"time": ["Datum", "Anfang"]},
        "2024-01-15 22:00",
        1,
    ),
    "SMARD in English": (
        "Start date;End date;Price\nJan 1, 2024 12:00 AM;Jan 1, 2024 1:00 AM;1.50\n"
        "Jan 1, 2024 1:00 AM;Jan 1, 2024 2:00 AM;2.50\nJan 1, 2024 2:00 AM;Jan 1, 2024 3:00 AM;3.50\n",
        {},
        "2024-01-01 00:00",
        1,
    ),
    "USGS": (
        "# Site 01234567, 2 parameters\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\nUSGS\t01234567\t2024-11-03 01:30\tEDT\t1.5\tA\n"
        "USGS\t01234567\t2024-11-03 01:00\tEST\t2.5\tA\nUSGS\t01234567\t2024-11-03 01:30\tEST\t3.5\tA\n",
        {"time": [2, 3], "where": {1: 1234567}},
        "2024-11-03 01:30-04:00",
        0.5,
    ),
    "PVGIS by hour": (
        "Latitude (decimal degrees):\t47.000\nSlope: 30 deg. \n\ntime,P\n20200601:0910,1.5\n20200601:1010,2.5\n"
        "20200601:1110,3.5\n\nP: PV system power (W)\n\nPVGIS (c) European Union, 2001-2024\n",
        {},
        "2020-06-01 09:10",
        1,
    ),
    "PVGIS typical year": (
        "Elevation (m): 250\nmonth,year\n1,2007\n2,2015\ntime(UTC),T2m\n20070131:2200,1.5\n20070131:2300,2.5\n"
        "20150201:0000,3.5\n\nT2m: 2-m air temperature (degree Celsius)\n",
        {},
        "2007-01-31 22:00",
        1,
    ),
    "ERCOT in spring": (
        ERCOT + "03/10/2024,01:00,N,HB_WEST,1.5\n03/10/2024,01:00,N,HB_NORTH,9\n03/10/2024,02:00,N,HB_WEST,2.5\n"
        "03/10/2024,04:00,N,HB_WEST,3.5\n",
        ERCOT_OPTIONS | {"dates": "mdy"},
        "2024-03-10 00:00-06:00",
        1,
    ),
    "ERCOT with an empty skipped hour": (
        ERCOT + "03/10/2024,01:00,N,HB_WEST,1.5\n03/10/2024,02:00,N,HB_WEST,2.5\n03/10/2024,03:00,N,HB_WEST,\n"
        "03/10/2024,04:00,N,HB_WEST,3.5\n",
        ERCOT_OPTIONS | {"dates": "mdy"},
        "2024-03-10 00:00-06:00",
        1,
    ),
    "ERCOT in autumn": (
        ERCOT + "11/03/2024,01:00,N,HB_WEST,1.5\n11/03/2024,02:00,N,HB_WEST,2.5\n11/03/2024,02:00,Y,HB_WEST,3.5\n",
        ERCOT_OPTIONS | {"dates": "mdy"},
        "2024-11-03 00:00-05:00",
        1,
    ),
    "PJM": (
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,total_lmp_da\n"
        + "".join(f"1/15/2024 {4 + n}:00:00 PM,1/15/2024 {n}:00:00 AM,51288,{n}.5\n" for n in (1, 2, 3)),
        {"zone": "UTC", "where": {"pnode_id": 51288}},
        "2024-01-15 17:00Z",
        1,
    ),
    "NYISO": (
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)"\n'
        + "".join(f'"01/15/2024 00:{5 * n:02}:00","N.Y.C.",61761,{n}.5\n' for n in (1, 2, 3)),
        {"values": 3, "label": "end", "where": {"Name": "N.Y.C."}},
        "2024-01-15 00:00",
        1 / 12,
    ),
    "CAISO": (
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,LMP_TYPE,MW\n"
        + "".join(
            f"2024-01-15T1{n}:00:00-00:00,2024-01-15T1{n + 1}:00:00-00:00,2024-01-15,LMP,{n}.5\n" for n in (2, 1, 3)
        ),
        {"sort": True, "where": {"LMP_TYPE": "LMP"}},
        "2024-01-15 11:00Z",
        1,
    ),
    "AEMO": (
        "C,NEMP.WORLD,TRADINGIS,AEMO,PUBLIC,2024/01/15,00:00:10\nI,TRADING,PRICE,3,SETTLEMENTDATE,REGIONID,RRP\n"
        + "".join(f'D,TRADING,PRICE,3,"2024/01/15 00:{5 * n:02}:00",SA1,{n}.5\n' for n in (1, 2, 3))
        + 'C,"END OF REPORT",6\n',
        {"time": "SETTLEMENTDATE", "values": "RRP", "label": "end", "where": {"REGIONID": "SA1"}},
        "2024-01-15 00:00",
        1 / 12,
    ),
    "GME": (
        "Data;Ora;PUN\n31/03/2024;22;1,5\n31/03/2024;23;2,5\n01/04/2024;1;3,5\n",
        {"time": [0, 1], "periods": "1h", "zone": "Europe/Rome"},
        "2024-03-31 22:00+02:00",
        1,
    ),
    "OMIE": (
        "MARGINALPDBC;\n2024;01;05;1;1.5;9;\n2024;01;05;2;2.5;9;\n2024;01;05;3;3.5;9;\n*\n",
        {"time": [0, 1, 2, 3], "values": 4, "periods": "1h"},
        "2024-01-05 00:00",
        1,
    ),
    "OMIE with hours across": (
        "OMIE;Fecha Emisión :14/01/2024 - 13:10;;15/01/2024;Precio;;\n\n;1;2;3;\nPrecio España;  1,50;  2,50;  3,50;\n"
        "Precio Portugal;  9,00;  9,00;  9,00;\n;;;;\n",
        {"values": "Precio España", "periods": "1h"},
        None,
        1,
    ),
    "Energinet": (
        "HourUTC;HourDK;PriceArea;SpotPriceEUR\n"
        + "".join(
            f"2024-01-15 0{n}:00;2024-01-15 0{n + 1}:00;DK{k};{n + 2 - k},500000\n" for n in (3, 2, 1) for k in (1, 2)
        ),
        {"where": {"PriceArea": "DK2"}},
        "2024-01-15 01:00",
        1,
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor\n   44;2024011522;  3;  1.5;eor\n   44;2024011523;  3;  2.5;eor\n"
        "   44;2024011600;  3;  3.5;eor\n",
        {"time": "MESS_DATUM", "values": "TT_TU", "dates": "ymd"},
        "2024-01-15 22:00",
        1,
    ),
    "NSRDB": (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation\nNSRDB,1234,39.7,-105.2,-7,1800\n"
        "Year,Month,Day,Hour,Minute,GHI\n2019,6,30,22,30,1.5\n2019,6,30,23,30,2.5\n2004,7,1,0,30,3.5\n",
        {"time": ["Month", "Day", "Year", "Hour", "Minute"]},
        "2019-06-30 22:30",
        1,
    ),
    "TMY3": (
        '700001,"SOME AIRPORT",NM,-7.0,35.0,-106.6,1619\nDate (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C)\n'
        "02/28/1996,23:00,1.5\n02/28/1996,24:00,2.5\n03/01/1983,01:00,3.5\n",
        {"time": [0, 1], "label": "end"},
        "1995-02-28 22:00",
        1,
    ),
    "TMY3 in a chosen year": (
        "Date,Time,Dry-bulb\n02/28/1996,23:00,1.5\n02/28/1996,24:00,2.5\n03/01/1983,01:00,3.5\n",
        {"time": [0, 1], "label": "end", "origin": "2026-02-28 22:00"},
        "2026-02-28 22:00",
        1,
    ),
    "ECB": (
        '"DATE","TIME PERIOD","US dollar/Euro"\n'
        + "".join(f'"2024-01-0{n}","0{n} Jan 2024","{n}.5"\n' for n in (1, 2, 3)),
        {},
        "2024-01-01 00:00",
        24,
    ),
    "ECB with a currency that came later": (
        "Date,BRL,CYP,\n2008-01-04,3.5,N/A,\n2008-01-03,2.5,N/A,\n2008-01-02,1.5,N/A,\n2007-12-31,N/A,N/A,\n",
        {"gaps": "fill", "origin": "2008-01-02"},
        "2008-01-02 00:00",
        24,
    ),
    "FRED": (
        "observation_date,DGS10\n2024-01-01,.\n2024-01-02,1.5\n2024-01-03,2.5\n2024-01-04,3.5\n",
        {"gaps": "fill", "origin": "2024-01-02"},
        "2024-01-02 00:00",
        24,
    ),
    "Kenneth French": (
        "Made from the 202402 database.\nThe bill is from a vendor, Inc.\n\n,Mkt-RF,RF\n202312,  9.10,  1.50\n"
        "202401, -9.30,  2.50\n202402,  9.70,  3.50\n\n Annual Factors: January-December \n,Mkt-RF,RF\n"
        "  2023, 9.00,  9.00\n\nCopyright 2024 A. Name\n",
        {"values": "RF", "dates": "months"},
        "2023-12-01 00:00",
        31 * 24,
    ),
    **{
        f"Binance in {name}": (
            "".join(f"{(1705273200 + 3600 * n) * scale},9.1,9.2,9.0,{n}.5,0\n" for n in (1, 2, 3)),
            {"values": 4, "dates": "unix"},
            "2024-01-15 00:00Z",
            1,
        )
        for name, scale in [("milliseconds", 10**3), ("microseconds", 10**6)]
    },
    "CAMS": (
        "# Observation period;GHI\n"
        + "".join(f"2021-06-01T1{n}:00:00.0/2021-06-01T1{n + 1}:00:00.0;{n}.5\n" for n in (1, 2, 3)),
        {"label": "end"},
        "2021-06-01 11:00",
        1,
    ),
}


@pytest.mark.parametrize("source", DOWNLOADS)
def test_a_download_is_read_with_its_true_times(tmp_path, source):
    content, options, start, step = DOWNLOADS[source]
    (tmp_path / "a.csv").write_text(content, encoding="utf-8")
    table = Table.from_csv(tmp_path / "a.csv", unit="h", **options)
    assert table.values.tolist() == [1.5, 2.5, 3.5]
    assert table.times.tolist() == pytest.approx([0, step, 2 * step])
    assert table.origin == (start and dt.datetime.fromisoformat(start))
