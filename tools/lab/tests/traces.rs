//! Reading traces: every format, every way of saving one, and every way of damaging one.
#![allow(clippy::unwrap_used)]

use std::io::Write;

use semel_lab::replay::{self, Settings, Survey, TraceOptions};
use semel_lab::{Error, Silent};

fn survey_with(bytes: impl AsRef<[u8]>, set: impl FnOnce(&mut TraceOptions)) -> Result<Survey, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    let mut settings = Settings::new(file.path());
    set(&mut settings.options);
    replay::survey(&settings, &Silent).map_err(|error| match error {
        Error::Trace { cause, .. } => cause.to_string(),
        other => panic!("{other}"),
    })
}

fn survey(bytes: impl AsRef<[u8]>) -> Result<Survey, String> {
    survey_with(bytes, |_| {})
}

/// Reads, writes, deletes, their bytes, volumes and span.
fn figures(survey: &Survey) -> String {
    let replay::Totals { reads, writes, deletes, read_bytes, written_bytes, .. } = survey.totals;
    format!(
        "{reads} {writes} {deletes} {read_bytes} {written_bytes} {} {:?}",
        survey.volumes, survey.span_seconds
    )
}

fn says(survey: &Survey, words: &str) -> bool {
    survey.notes.iter().any(|note| note.contains(words))
}

/// A read of 8 KiB, and 2 s later a write of 1 KiB to another volume.
const SAME_REQUESTS: &[(&str, &str)] = &[
    ("mqsim", "5 0 64 16 1\n2000000005 3 64 2 0\n"),
    ("mqsim", "5 sda 64 16 R\n2000000005 sdb 64 2 W\n"),
    ("disksim", "0.125 0 64 16 1\n2000.125 3 64 2 0\n"),
    (
        "msr-cambridge",
        "130000000000000001,web,0,Read,32768,8192,7\n130000000020000001,db,0,Write,32768,1024,9\n",
    ),
    ("alibaba", "9,R,32768,8192,1600000000000001\n10,W,32768,1024,1600000002000001\n"),
    ("tencent", "1540000000,64,16,0,77\n1540000002,64,2,1,78\n"),
    ("tencent", "VolumeID,Timestamp,Offset,Size,IOType\n77,1540000000,64,16,0\n78,1540000002,64,2,1\n"),
    (
        "systor17",
        "Timestamp,Response,IOType,LUN,Offset,Size\n1455000000.000000001,0.1,R,1,32768,8192\n\
         1455000001.5,,,1,0,512\n1455000002.000000001,,W,4,32768,1024\n",
    ),
    ("spc", "0,64,8192,R,0.125\n5,64,1024,w,2.125,optional\n"),
    ("fiu", "7 1 cp 64 16 R 8 0 ab12\n2000000007 2 Web Content 64 2 W 8 16 cd34\n"),
    (
        "blkparse",
        "259,0 1 1 0.000000000 9 D W 8 + 8 [in flight]\n259,0 1 2 0.5 9 A RA 64 + 16 <- (259,1) 0\n\
         259,0 1 3 0.5 9 Q RA 64 + 16 [cp]\n259,0 1 0 0.6 0 m N bfq dispatch\n259,0 1 4 0.6 9 D RA 64 + 16 [cp]\n\
         259,0 1 5 0.7 9 Q FWS [jbd2]\n8,0 0 1 0.8 4 D R 36 (12 00 24) [smartd]\n8,0 0 2 2.5 4 D FWFS 64 + 2 [kworker]\n\
         Total (sda):\n Reads Queued: 1, 8KiB\nInput file sda.blktrace.0 added\n",
    ),
    ("fio", "fio version 3 iolog\n1 /a add\n2 /c add\n9 /a read 32768 8192\n2000009 /b write 32768 1024\n"),
    (
        "fio",
        "fio version 2 iolog\n/a read 32768 8192\n/a wait 1500000 0\n/a sync 0 0\n/b wait 500000 0\n/b write 32768 1024\n",
    ),
    ("csv", "Time (ms),Disk,Type,LBA,Size (KiB)\n1,a,read,64,8\n2001,b,write,64,1\n"),
    ("csv", "time,disk,op,offset,size\nus,,,sectors,sectors\n1,a,r,64,16\n2000001,b,w,64,2\n"),
];

#[test]
fn the_same_requests_read_alike_in_every_block_format() {
    for (format, text) in SAME_REQUESTS {
        let found = survey(text).unwrap();
        assert_eq!(
            (found.format, figures(&found).as_str()),
            (*format, "1 1 0 8192 1024 2 Some(2.0)"),
            "{text}"
        );
        assert_eq!((found.footprint_bytes, found.read_first_bytes), (12_288, 8192), "{text}");
        assert_eq!(
            survey_with(text, |options| options.format = format.parse().ok()).unwrap().totals,
            found.totals
        );
    }
}

#[test]
fn formats_with_one_volume_give_their_totals() {
    let cases = [
        ("cloudphysics", "1,10,a8,8192,64\n1,11,35,0,0\n2,12,0a,1024,64\n", "1 1 0 8192 1024 1 Some(2.0)"),
        (
            "twitter",
            "3,a,b,12,6,70,1,set,60\n4,k,9,0,1,get,0\n5,k,9,0,1,delete,0\n",
            "1 1 1 0 70 1 Some(2.0)",
        ),
        (
            "meta-kv",
            "key,op,size,op_count,key_size,ttl\n1,GET_LEASE,10,4,30,0\n1,SET,20,2,30,9\n",
            "4 2 0 40 40 1 None",
        ),
        (
            "meta-kv",
            "op_time,key,key_size,op,op_count,size\n7,f,30,DELETE,3,0\n9,f,30,SET_LEASE,1,5\n",
            "0 1 3 0 5 1 Some(2.0)",
        ),
        (
            "ibm-object-store",
            "1 REST.PUT.OBJECT e 9000000000\n2 REST.HEAD.OBJECT e 9000000000\n3 REST.GET.OBJECT e 9000000000 10 19\n\
             2001 REST.DELETE.OBJECT e\n",
            "2 1 1 10 9000000000 1 Some(2.0)",
        ),
    ];
    for (format, text, expected) in cases {
        let found = survey(text).unwrap();
        assert_eq!((found.format, figures(&found).as_str()), (format, expected));
    }
}

#[test]
fn a_trace_saved_again_reads_the_same() {
    let clean = "Timestamp,Offset,Size,IOType,VolumeID\n1540000000,2048,16,0,77\n1540000002,64,2,1,78\n";
    let forms = [
        format!("\u{feff}{}\u{1a}", clean.replace('\n', "\r\n")),
        clean.replace('\n', "\r"),
        clean.replace(',', " ; "),
        clean.replace(',', "\t").replace("16", "16.0").replace("77", "77.0"),
        clean.replace("2048", "2.048E+03").replace("1540000002", "1.540000002e9"),
        clean.replace("ID\n", "ID\n-,-,-,,-\n"),
        format!("Cloud disks, 3 March 2020\n\n{}# the end", clean.replace('\n', ",,\n,,\n\n")),
        format!("\"{}\"", clean.trim_end().replace(',', "\", \"").replace('\n', "\"\n\"")),
    ];
    let utf16: Vec<u8> = forms[0].encode_utf16().flat_map(u16::to_le_bytes).collect();
    for form in forms.into_iter().map(String::into_bytes).chain([utf16]) {
        assert_eq!(figures(&survey(form).unwrap()), "1 1 0 8192 1024 2 Some(2.0)");
    }
    assert_eq!(survey("0;64;8192;R;0,125\n5;64;1024;w;2,125\n").unwrap().span_seconds, Some(2.0));
    assert_eq!(survey("\"5 0 64 16 1\",,\n7 0 64 2 1;\n").unwrap().totals.read_bytes, 9216);
    assert_eq!(survey(clean.repeat(2)).unwrap().totals.requests(), 4);
}

#[test]
fn packed_traces_are_read_whole_or_refused() {
    let text: String = (0..20_000u64).map(|row| format!("{row} 0 {} 8 1\n", row * row % 9973)).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(text.as_bytes()).unwrap();
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    bzip2.write_all(text.as_bytes()).unwrap();
    let mut xz = lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    xz.write_all(text.as_bytes()).unwrap();
    let zstd = zstd::encode_all(text.as_bytes(), 1);
    for packed in [gzip.finish(), bzip2.finish(), xz.finish(), zstd].map(Result::unwrap) {
        assert_eq!(survey(packed.repeat(2)).unwrap().totals.reads, 40_000);
        for cut in [packed.len() / 2, packed.len() - 1] {
            assert!(survey_with(&packed[..cut], |options| options.skip_bad = true).is_err());
        }
    }
}

#[test]
fn a_bad_row_is_an_error_that_names_its_line_and_its_cause() {
    let cases = [
        ("1 0 8 8 0\r\n\r\n2 0 x 8 1\r\n", "line 3: the offset \"x\""),
        ("1 0 8 8\n2 0 8 8 1\n", "line 1: it has 4 fields"),
        ("1x,h,0,Read,0,512,1\n2,h,0,Read,0,512,1\n", "line 1: the time \"1x\""),
        ("#REF!,h,0,Read,0,512,1\n2,h,0,Read,0,512,1\n", "line 1: the time \"#REF!\""),
        ("1,h,0,Read,0,512,1\n#N/A,h,0,Read,0,512,1\n", "line 2: the time \"#N/A\""),
        ("1,#NAME?,0,Read,0,512,1\n2,h,0,Read,0,512,1\n", "line 1: \"#NAME?\" is not a volume"),
        ("1 O 8 8 0\n2 0 8 8 1\n", "line 1: the volume \"O\""),
        ("op_time,key,key_size,op,op_count,size\n?,f,3,GET,1,0\n9,f,3,SET,1,5\n", "line 2: the time"),
        ("op,key,size\nget,a,\nfly,b,\n", "line 3: the operation"),
        ("op,key,size\nset,a,\n", "line 2: the size is missing"),
        ("time,op,size\n1,read,512\n", "line 1: the header's column `key` or `offset` is missing"),
        ("op,offset\nread,0\n", "line 1: no column gives the size"),
        ("Timestamp,Offset,Size,IOType\n1,8,8,1\n", "line 2: the operation \"1\" is a number"),
        ("7,R,\"1,048,576\",512,5\n", "line 1: \"1,048,576\" seems to have thousands"),
        ("7,R,1,048,576,512,5\n", "thousands separators"),
        ("1,000 0 2,048 8 1\n", "thousands separators"),
        ("7;R;512.000;512;5\n", "thousands separators"),
        ("7,R,1.05E+06,512,5\n", "line 1: the offset \"1.05E+06\" is in exponent form"),
        ("7,R,512,512,\n", "line 1: its column 5 is empty"),
        ("7 0 8 8 1\n9 0 8 99999999 1\n", "line 2: the request is over 1 GiB"),
        ("8,0 0 1 0.1 4 Q W 8 + 8 [a]\n8,0 0 2 0.2 4 Q W 16", "line 2: the sector range is missing"),
        ("Dear reader,\nthis is a letter.\n", "line 1: not a row of a known format"),
        ("\0\0\0\0\0\0\0\0\x07", "it is not text"),
        ("\n\n", "it holds no requests"),
    ];
    for (text, expected) in cases {
        let error = survey(text).unwrap_err();
        assert!(error.contains(expected), "{text:?}: {error}");
    }
}

#[test]
fn bad_rows_can_be_skipped_and_are_then_reported() {
    let found =
        survey_with("1 0 8 8\n2 0 8 8 1\n3 0 x 8 1\n4 0 8 8 0\n", |options| options.skip_bad = true).unwrap();
    assert_eq!((found.totals.requests(), found.skipped_rows), (2, 2));
    assert!(says(&found, "line 1:") && says(&found, "line 3:"));
}

#[test]
fn a_guess_is_told_and_a_format_settles_it() {
    let either = "5,8,1,1,0\n6,9,1,1,0\n7,9,1,0,0\n";
    let guessed = survey(either).unwrap();
    assert!(guessed.format == "tencent" && says(&guessed, "could be mqsim"));
    let settled = survey_with(either, |options| options.format = "mqsim".parse().ok()).unwrap();
    assert!(settled.totals.writes == 3 && settled.notes.is_empty());

    assert!(says(&survey("op,lba,sectors\n1,8,8\n").unwrap(), "1 is taken for a read"));
    assert!(says(&survey("A title\n1 0 8 8 1\n").unwrap(), "\"A title\""));
    assert!(says(&survey("1.3E+17,h,0,Read,0,512,1\n").unwrap(), "may have rounded"));
}

#[test]
fn times_are_numbers_or_iso_dates_and_other_dates_are_left_out() {
    let trace =
        |first: &str, second: &str| format!("time,op,offset,size\n{first},read,0,512\n{second},read,0,512\n");
    let times = [
        ("5.0E-01", "2"),
        ("5e-1", "2"),
        ("2024-01-31 23:59:59.5", "2024-02-01 00:00:01"),
        ("2024-01-31T10:05:00Z", "2024-01-31T11:05:01.500000+01:00"),
    ];
    for (first, second) in times {
        assert_eq!(survey(trace(first, second)).unwrap().span_seconds, Some(1.5), "{first}");
    }
    for date in ["1/31/24 10:05", "31 Dec 10:05"] {
        assert!(says(&survey(trace(date, date)).unwrap(), "being dates"), "{date}");
    }
    for neither in ["n/a", "#DIV/0!"] {
        assert!(survey(trace(neither, "2")).unwrap_err().contains("is not a number"), "{neither}");
    }
}

#[test]
fn a_first_row_with_an_unreadable_date_is_no_title() {
    let columns = "time:s,op,offset:bytes,size:bytes".parse().unwrap();
    let refusal =
        survey_with("1/31/24 10:05,read,0,512\n2,read,0,512\n", |options| options.columns = Some(columns));
    assert!(refusal.unwrap_err().contains("line 1: the time"));
}

#[test]
fn columns_describe_a_format_that_is_not_known() {
    let text = "when|pid|dir|blocks|at|lun\n1|7|0|2|8|a\n2001|7|1|1|8|b\n";
    let read = |columns: &str| survey_with(text, |options| options.columns = Some(columns.parse().unwrap()));
    for columns in [
        "time:ms,-,op:1=write,size:4KiB,offset:4KiB,volume",
        "op=3:0=read,offset=5:4k,size=4:4k,volume=6,time=1:ms",
        "op=dir:1=write,offset=at:4k,size=Blocks:4k,volume=lun,time=when:ms",
    ] {
        assert_eq!(figures(&read(columns).unwrap()), "1 1 0 8192 4096 2 Some(2.0)");
    }
    assert!(read("op=3,offset=5,size=4").unwrap_err().contains("line 2: the operation \"0\" is a number"));
    assert!(read("op=dir,offset=there,size=4").unwrap_err().contains("\"there\""));
    for wrong in ["time,op,key", "op,size", "op,key,offset", "op,key=1", "op,key,colour", "op,offset:feet"] {
        assert!(wrong.parse::<replay::ColumnMap>().is_err(), "{wrong}");
    }
    let sized = survey_with("op,offset\nread,0\n", |options| options.request_bytes = Some(512)).unwrap();
    assert!(sized.totals.read_bytes == 512 && says(&sized, "512 bytes"));
}

#[test]
fn volumes_are_picked_by_name() {
    let text = "1,Web,0,Read,0,512,1\n5,web,1,Write,0,1024,1\n9,db,0,Write,0,2048,1\n";
    let pick = |names: &[&str]| {
        survey_with(text, |options| options.volumes = names.iter().map(|&name| name.into()).collect())
    };
    assert_eq!(figures(&pick(&["web_0", "db:0"]).unwrap()), "1 1 0 512 2048 2 Some(8e-7)");
    assert_eq!(pick(&["web"]).unwrap_err(), "it has no volume \"web\"; it has web_0, web_1, db_0");
}
